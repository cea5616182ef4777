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
    total numeric;
    stored jsonb;
    document jsonb;
    latest json[] := '{}';
BEGIN
    SELECT version INTO schema_version FROM creditgate_schema FOR UPDATE;

    passes := schema_version = expected AND NOT EXISTS (
        SELECT FROM jsonb_array_elements(versions) v
        WHERE (SELECT version FROM creditgate_records WHERE key = v->>0) IS DISTINCT FROM (v->>1)::bigint
    );

    FOR b IN 0 .. jsonb_array_length(bounds) - 1 LOOP
        EXIT WHEN NOT passes;
        item := bounds->b;
        SELECT data::jsonb INTO stored FROM creditgate_records WHERE key = item->>0;
        total := 0;
        FOR c IN 0 .. jsonb_array_length(item->1) - 1 LOOP
            total := total + COALESCE((stored #>> (item->1->>c)::text[])::numeric, 0);
        END LOOP;
        passes := total BETWEEN COALESCE((item->>2)::numeric, total) AND COALESCE((item->>3)::numeric, total);
    END LOOP;

    IF NOT passes THEN
        latest := ARRAY(
            SELECT json_build_array(key, data, version) FROM creditgate_records
            WHERE key = ANY(ARRAY(SELECT v->>0 FROM jsonb_array_elements(versions) v))
        );
    ELSE
        FOR m IN 0 .. jsonb_array_length(merged) - 1 LOOP
            item := merged->m;
            SELECT data::jsonb INTO stored FROM creditgate_records WHERE key = item->>0;
            document := COALESCE((item->>1)::jsonb, stored);
            FOR c IN 0 .. jsonb_array_length(item->3) - 1 LOOP
                counter := item->3->c;
                total := COALESCE((stored #>> (counter->>0)::text[])::numeric, 0) + (counter->>2)::numeric;
                document := jsonb_set(document, (counter->>1)::text[], to_jsonb(total));
            END LOOP;
            UPDATE creditgate_records
            SET data = document::text, expires = (document->>'expires')::float8, version = (item->>2)::bigint
            WHERE key = item->>0;
            latest := latest || json_build_array(item->>0, document::text, (item->>2)::bigint);
        END LOOP;

        INSERT INTO creditgate_records (key, expires, data, watched, version)
        SELECT r->>0, (r->>1)::float8, r->>2, (r->>3)::integer, (r->>4)::bigint FROM jsonb_array_elements(plain) r
        ON CONFLICT (key) DO UPDATE
        SET expires = excluded.expires, data = excluded.data, watched = excluded.watched, version = excluded.version;

        DELETE FROM creditgate_records WHERE key = ANY(ARRAY(SELECT json_array_elements_text(deleted)));

        INSERT INTO creditgate_entries
            (hold, kind, at, written, provider, account, team, key, operation, unit, usd_rate, held, spent, calls, note,
            labels, held_tokens, tokens)
        SELECT hold, kind, at, written, provider, account, team, key, operation, unit, usd_rate, held, spent, calls, note,
            labels, held_tokens, tokens
        FROM json_populate_recordset(NULL::creditgate_entries, entries);
    END IF;

    RETURN json_build_array(schema_version, EXTRACT(epoch FROM clock_timestamp())::float8, passes, latest);
END
$$
