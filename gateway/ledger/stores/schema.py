"""The tables, as one list of statements for each schema version. Append a list to change them; never edit one."""

USAGE_KEY = "level, at, provider, account, team, key, operation, unit, usd_rate"  # And the labels.

MIGRATIONS = [
    [
        "CREATE TABLE creditgate_records (key {key} PRIMARY KEY, expires DOUBLE PRECISION, data TEXT NOT NULL)",
        "CREATE INDEX creditgate_records_expires ON creditgate_records (expires) WHERE expires IS NOT NULL",
        """CREATE TABLE creditgate_entries (
            number {serial}, hold {key} NOT NULL, kind TEXT NOT NULL, at DOUBLE PRECISION NOT NULL,
            written DOUBLE PRECISION NOT NULL, provider TEXT NOT NULL, account TEXT NOT NULL, team {key} NOT NULL,
            key TEXT NOT NULL, operation TEXT NOT NULL, unit TEXT NOT NULL, usd_rate BIGINT NOT NULL,
            held BIGINT NOT NULL, spent BIGINT NOT NULL, calls BIGINT NOT NULL, note TEXT NOT NULL)""",
        "CREATE INDEX creditgate_entries_hold ON creditgate_entries (hold)",
        "CREATE INDEX creditgate_entries_at ON creditgate_entries (at)",
        "CREATE INDEX creditgate_entries_team ON creditgate_entries (team, at)",
    ],
    [
        "ALTER TABLE creditgate_records ADD COLUMN watched INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE creditgate_records ADD COLUMN version BIGINT NOT NULL DEFAULT 0",
        "UPDATE creditgate_records SET watched = 1 WHERE key >= 'hold/' AND key < 'hold0'",
        "CREATE INDEX creditgate_records_watched ON creditgate_records (key) WHERE watched = 1",
        "DROP INDEX creditgate_entries_team",
        "ALTER TABLE creditgate_entries ADD COLUMN labels {key} NOT NULL DEFAULT ''",
        "ALTER TABLE creditgate_entries ADD COLUMN held_tokens BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE creditgate_entries ADD COLUMN tokens BIGINT NOT NULL DEFAULT 0",
        # Whole units and fractions are summed apart, so that no sum overflows 64 bits.
        """CREATE TABLE creditgate_usage (
            level INTEGER NOT NULL, at BIGINT NOT NULL, provider {key} NOT NULL, account {key} NOT NULL,
            team {key} NOT NULL, key {key} NOT NULL, operation {key} NOT NULL, unit {key} NOT NULL,
            usd_rate BIGINT NOT NULL, labels {key} NOT NULL, held BIGINT NOT NULL, held_part BIGINT NOT NULL,
            spent BIGINT NOT NULL, spent_part BIGINT NOT NULL, calls BIGINT NOT NULL, held_tokens BIGINT NOT NULL,
            tokens BIGINT NOT NULL{usage_end}""",
        "CREATE INDEX creditgate_usage_team ON creditgate_usage (team, level, at)",
        """CREATE INDEX creditgate_usage_empty ON creditgate_usage (level)
            WHERE calls = 0 AND spent = 0 AND spent_part = 0""",
        "CREATE TABLE creditgate_progress (summed BIGINT NOT NULL, pruned_before DOUBLE PRECISION NOT NULL)",
        "INSERT INTO creditgate_progress VALUES (0, 0)",
        "{commit_function}",
    ],
]
