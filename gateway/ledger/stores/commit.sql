-- One commit of an optimistic transaction. `Changes` in base.py describes the arguments.
-- The lock lasts only for this one statement, and there is only one, so commits cannot deadlock.
CREATE FUNCTION creditgate_commit(
    expected integer, versions jsonb, bounds jsonb, plain jsonb, merged jsonb, deleted json, entries json
) RETURNS json LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    schema_version integer;
    passes boolean;
    item jsonb;
    counter jsonb;
    stored jsonb;
    document jsonb;
    latest json[] := '{}';
BEGIN
    SELECT version INTO schema_version FROM creditgate_schema FOR UPDATE;

    passes := schema_version = expected AND NOT EXISTS (
        SELECT FROM jsonb_array_elements(versions) v
        WHERE (SELECT version FROM creditgate_records WHERE key = v->>0) IS DISTINCT FROM (v->>1)::bigint
    ) AND NOT EXISTS (
        SELECT FROM jsonb_array_elements(bounds) b, LATERAL (
            SELECT SUM(COALESCE((data::jsonb #>> ARRAY(SELECT jsonb_array_elements_text(path)))::numeric, 0)) AS total
            FROM creditgate_records, jsonb_array_elements(b->1) path WHERE key = b->>0
        ) summed
        WHERE total < (b->>2)::numeric OR total > (b->>3)::numeric
    );

    IF NOT passes THEN
        latest := ARRAY(
            SELECT json_build_array(key, data, version) FROM creditgate_records
            WHERE key = ANY(ARRAY(SELECT v->>0 FROM jsonb_array_elements(versions) v))
        );
    ELSE
        FOR item IN SELECT jsonb_array_elements(merged) LOOP
            SELECT data::jsonb, (item->>1)::jsonb INTO stored, document FROM creditgate_records WHERE key = item->>0;
            FOR counter IN SELECT jsonb_array_elements(item->3) LOOP
                document := jsonb_set(document, ARRAY(SELECT jsonb_array_elements_text(counter->1)), to_jsonb(
                    COALESCE((stored #>> ARRAY(SELECT jsonb_array_elements_text(counter->0)))::numeric, 0)
                    + (counter->>2)::numeric
                ));
            END LOOP;
            UPDATE creditgate_records SET data = document::text, version = (item->>2)::bigint WHERE key = item->>0;
            latest := latest || json_build_array(item->>0, document::text, (item->>2)::bigint);
        END LOOP;

        INSERT INTO creditgate_records (key, expires, data, watched, version)
        SELECT r->>0, (r->>1)::float8, r->>2, (r->>3)::integer, (r->>4)::bigint FROM jsonb_array_elements(plain) r
        ON CONFLICT (key) DO UPDATE
        SET expires = excluded.expires, data = excluded.data, watched = excluded.watched, version = excluded.version;

        DELETE FROM creditgate_records WHERE key = ANY(ARRAY(SELECT json_array_elements_text(deleted)));

        INSERT INTO creditgate_entries
            (hold, kind, at, written, provider, account, team, key, operation, unit, usd_rate, held, spent, calls, note)
        SELECT hold, kind, at, written, provider, account, team, key, operation, unit, usd_rate, held, spent, calls, note
        FROM json_populate_recordset(NULL::creditgate_entries, entries);
    END IF;

    RETURN json_build_array(schema_version, EXTRACT(epoch FROM clock_timestamp())::float8, passes, latest);
END
$$
