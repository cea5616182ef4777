--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: creditgate_entries; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.creditgate_entries (
    number bigint NOT NULL,
    hold text NOT NULL COLLATE pg_catalog."C",
    kind text NOT NULL,
    at double precision NOT NULL,
    written double precision NOT NULL,
    provider text NOT NULL,
    account text NOT NULL,
    team text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL,
    operation text NOT NULL,
    unit text NOT NULL,
    usd_rate bigint NOT NULL,
    held bigint NOT NULL,
    spent bigint NOT NULL,
    calls bigint NOT NULL,
    note text NOT NULL
);


--
-- Name: creditgate_entries_number_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.creditgate_entries_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: creditgate_entries_number_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.creditgate_entries_number_seq OWNED BY public.creditgate_entries.number;


--
-- Name: creditgate_records; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.creditgate_records (
    key text NOT NULL COLLATE pg_catalog."C",
    expires double precision,
    data text NOT NULL
);


--
-- Name: creditgate_schema; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.creditgate_schema (
    version integer NOT NULL
);


--
-- Name: creditgate_entries number; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.creditgate_entries ALTER COLUMN number SET DEFAULT nextval('public.creditgate_entries_number_seq'::regclass);


--
-- Data for Name: creditgate_entries; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.creditgate_entries VALUES (1, '1a2a790db02c625484b15f7f', 'hold', 1797588009, 1797588009, 'bithuman', 'bithuman/u-1', 'research', '32075706', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 4750 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (2, '1a2a790db02c625484b15f7f', 'post', 1797588009, 1797588009, 'bithuman', 'bithuman/u-1', 'research', '32075706', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (3, '1a2a790db0e252be7d0302d1', 'hold', 1797588009, 1797588009, 'bithuman', 'bithuman/u-1', 'research', 'a9fe5438', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 350 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (4, '1a2a790db0e252be7d0302d1', 'post', 1797588009, 1797588009, 'bithuman', 'bithuman/u-1', 'research', 'a9fe5438', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (5, '1a2a790db1868bdbf6f7885f', 'hold', 1797588009, 1797588009, 'bithuman', 'bithuman/u-1', 'research', 'd787fe19', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 4250 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (6, '1a2a790db1868bdbf6f7885f', 'post', 1797588009, 1797588009, 'bithuman', 'bithuman/u-1', 'research', 'd787fe19', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (7, '1a2a790db20562df25edde50', 'hold', 1797588009, 1797588009, 'bithuman', 'bithuman/u-1', 'interns', 'policy-3c916e8b', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 750 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (8, '1a2a790db20562df25edde50', 'post', 1797588009, 1797588009, 'bithuman', 'bithuman/u-1', 'interns', 'policy-3c916e8b', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (9, '1a2a790dbfc5010052ab748e', 'hold', 1797674402, 1797674402, 'bithuman', 'bithuman/u-1', 'design', 'policy-d42c26cf', 'agent.generate', 'credits', 10000000, 500000000000, 0, 1, 'priced as essence-2; 0 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (10, '1a2a790dbfc5010052ab748e', 'post', 1797674402, 1797674402, 'bithuman', 'bithuman/u-1', 'design', 'policy-d42c26cf', 'agent.generate', 'credits', 10000000, -500000000000, 500000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (11, '1a2a790dc0448cb453ce790f', 'hold', 1797674402, 1797674402, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 4000 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (12, '1a2a790dc0448cb453ce790f', 'post', 1797674402, 1797674402, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (13, '1a2a790dc0448cb453ce790f', 'refund', 1797674402, 1797674432, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 0, -250000000000, 0, 'the job failed');
INSERT INTO public.creditgate_entries VALUES (14, '1a2a790dcc5dec10cc4e2130', 'hold', 1797793202, 1797793202, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 4000 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (15, '1a2a790dcc5dec10cc4e2130', 'post', 1797793202, 1797793202, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (16, '1a2a790dccd435d64f47c206', 'hold', 1797793202, 1797793202, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 3750 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (17, '1a2a790dccd435d64f47c206', 'uncertain', 1797793202, 1797793202, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 500');
INSERT INTO public.creditgate_entries VALUES (18, '1a2a790ddd5f5e9e10a5842b', 'hold', 1797847203, 1797847203, 'bithuman', 'bithuman/u-1', 'design', 'policy-d42c26cf', 'agent.generate', 'credits', 10000000, 500000000000, 0, 1, 'priced as essence-2; 250 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (19, '1a2a790ddd5f5e9e10a5842b', 'post', 1797847203, 1797847203, 'bithuman', 'bithuman/u-1', 'design', 'policy-d42c26cf', 'agent.generate', 'credits', 10000000, -500000000000, 500000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (20, '1a2a790dde2b255431202d8d', 'hold', 1797847203, 1797847203, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 3500 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (21, '1a2a790dde2b255431202d8d', 'post', 1797847203, 1797847203, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (22, '1a2a790dde879aa3f4da290f', 'hold', 1797847203, 1797847203, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 500000000000, 0, 1, 'priced as essence-2; 3000 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (23, '1a2a790dde879aa3f4da290f', 'uncertain', 1797847203, 1797847203, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, -500000000000, 500000000000, 0, 'status 500');
INSERT INTO public.creditgate_entries VALUES (24, '1a2a790de9a9063c7aac51fd', 'hold', 1797847238, 1797847238, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 2750 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (25, '1a2a790de9a9063c7aac51fd', 'post', 1797847238, 1797847238, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (26, '1a2a790dea2762581e3151cb', 'hold', 1797847238, 1797847238, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 2500 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (27, '1a2a790dea2762581e3151cb', 'post', 1797847238, 1797847238, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, -250000000000, 250000000000, 0, 'status 200');
INSERT INTO public.creditgate_entries VALUES (28, '1a2a790deaa56d54e526aaa5', 'hold', 1797847238, 1797847238, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, 1466666667, 0, 1, 'priced as essence-2; 596 left under the tightest limit');
INSERT INTO public.creditgate_entries VALUES (29, '1a2a790deaa56d54e526aaa5', 'hold', 1797847260, 1797847238, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, 2533333333, 0, 0, '');
INSERT INTO public.creditgate_entries VALUES (30, '1a2a790deaa56d54e526aaa5', 'post', 1797847238, 1797847238, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, -1466666667, 0, 0, 'status 200; the session started');
INSERT INTO public.creditgate_entries VALUES (31, '1a2a790deaa56d54e526aaa5', 'post', 1797847260, 1797847238, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, -2533333333, 0, 0, '');
INSERT INTO public.creditgate_entries VALUES (32, '1a2a790deaa56d54e526aaa5', 'hold', 1797847238, 1797847238, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, 1466666667, 0, 0, '');
INSERT INTO public.creditgate_entries VALUES (33, '1a2a790deaa56d54e526aaa5', 'hold', 1797847260, 1797847238, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, 2533333333, 0, 0, '');
INSERT INTO public.creditgate_entries VALUES (34, '1a2a790deaa56d54e526aaa5', 'post', 1797847238, 1797847253, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, -1000000000, 1000000000, 0, '');
INSERT INTO public.creditgate_entries VALUES (35, '1a2a790deaa56d54e526aaa5', 'hold', 1797847298, 1797847253, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, 1000000000, 0, 0, '');
INSERT INTO public.creditgate_entries VALUES (36, '1a2a790deaa56d54e526aaa5', 'post', 1797847253, 1797847268, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, -466666667, 466666667, 0, '');
INSERT INTO public.creditgate_entries VALUES (37, '1a2a790deaa56d54e526aaa5', 'post', 1797847260, 1797847268, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, -533333333, 533333333, 0, '');
INSERT INTO public.creditgate_entries VALUES (38, '1a2a790deaa56d54e526aaa5', 'hold', 1797847313, 1797847268, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, 466666667, 0, 0, '');
INSERT INTO public.creditgate_entries VALUES (39, '1a2a790deaa56d54e526aaa5', 'hold', 1797847320, 1797847268, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, 533333333, 0, 0, '');
INSERT INTO public.creditgate_entries VALUES (40, '1a2a790deaa56d54e526aaa5', 'post', 1797847268, 1797847283, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, -1000000000, 1000000000, 0, '');
INSERT INTO public.creditgate_entries VALUES (41, '1a2a790deaa56d54e526aaa5', 'hold', 1797847328, 1797847283, 'bithuman', 'bithuman/u-1', 'support', 'policy-de1f42d1', 'session.cloud', 'credits', 10000000, 1000000000, 0, 0, '');
INSERT INTO public.creditgate_entries VALUES (42, '1a2a790e0119727b059258b5', 'hold', 1797847288, 1797847288, 'bithuman', 'bithuman/u-1', 'research', 'policy-d726a307', 'agent.generate', 'credits', 10000000, 250000000000, 0, 1, 'priced as essence-1; 2250 left under the tightest limit');


--
-- Data for Name: creditgate_records; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.creditgate_records VALUES ('serving/policy', NULL, '{"id":"policy","replica":"1a2a790da51505562ef0c5e2"}');
INSERT INTO public.creditgate_records VALUES ('outline/policy', NULL, '{"id":"policy","units":{"bithuman":"credits"},"usd_rates":{"bithuman":10000000},"teams":["research","design","support","interns"],"limits":[{"scope":"provider","name":"bithuman","amount":50000000000000,"per":"month","timezone":"Asia/Kolkata"},{"scope":"team","name":"research","amount":5000000000000,"per":"month","timezone":"Asia/Kolkata"},{"scope":"team","name":"research","amount":100000000000,"per":"week","unit":"USD","timezone":"Asia/Kolkata"},{"scope":"team","name":"design","amount":500000000000,"per":"day","timezone":"Asia/Kolkata"},{"scope":"team","name":"support","amount":600000000000,"per":"day","timezone":"Asia/Kolkata"},{"scope":"team","name":"interns","amount":1000000000000,"per":"month","timezone":"Asia/Kolkata"}],"timezone":"Asia/Kolkata"}');
INSERT INTO public.creditgate_records VALUES ('key/32075706', NULL, '{"id":"32075706","digest":"73220d513af84012430d572689584e24aacd2bb7a0017131433bbdd2b8c25554","team":"research","name":"plain","created":1797588000.0}');
INSERT INTO public.creditgate_records VALUES ('action/1a2a790da7e73dea73baab2a', NULL, '{"id":"1a2a790da7e73dea73baab2a","at":1797588000.0,"actor":"ada (command)","action":"create key","subject":"32075706","detail":"for team research"}');
INSERT INTO public.creditgate_records VALUES ('action/1a2a790dab1dacec7d3a2820', NULL, '{"id":"1a2a790dab1dacec7d3a2820","at":1797588003.0,"actor":"ada (command)","action":"create key","subject":"a9fe5438","detail":"for team research"}');
INSERT INTO public.creditgate_records VALUES ('key/a9fe5438', NULL, '{"id":"a9fe5438","digest":"4fe3ca80a1e822442f3ae664e200c1f83746fd88189adf95f2ccd5c76deda700","team":"research","name":"capped","created":1797588003.0,"limits":[{"scope":"key","name":"a9fe5438","amount":600000000000,"per":"total","timezone":"Asia/Kolkata"}]}');
INSERT INTO public.creditgate_records VALUES ('scope/team:research', NULL, '{"id":"team:research","tallies":[{"unit":"credits","start":1796063400,"end":1798741800,"spent":2500000000000000000000,"held":250000000000000000000,"limit":5000000000000},{"unit":"USD","start":1797791400,"end":1798396200,"spent":17500000000000000000,"held":2500000000000000000,"limit":100000000000}],"latest":1797847288.0}');
INSERT INTO public.creditgate_records VALUES ('action/1a2a790dae2e3b8b79374ea8', NULL, '{"id":"1a2a790dae2e3b8b79374ea8","at":1797588006.0,"actor":"ada (command)","action":"create key","subject":"d787fe19","detail":"for team research"}');
INSERT INTO public.creditgate_records VALUES ('scope/key:32075706', NULL, '{"id":"key:32075706","latest":1797588009.0}');
INSERT INTO public.creditgate_records VALUES ('scope/key:a9fe5438', NULL, '{"id":"key:a9fe5438","tallies":[{"unit":"credits","start":0,"end":100000000000,"spent":250000000000000000000,"limit":600000000000}],"latest":1797588009.0}');
INSERT INTO public.creditgate_records VALUES ('total/00000000000|bithuman|bithuman/u-1|research|32075706|agent.generate|credits', NULL, '{"id":"00000000000|bithuman|bithuman/u-1|research|32075706|agent.generate|credits","at":0,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"32075706"},"operation":"agent.generate","unit":"credits","spent":250000000000,"usd":2500000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('usage/01797588000|bithuman|bithuman/u-1|research|32075706|agent.generate|credits', NULL, '{"id":"01797588000|bithuman|bithuman/u-1|research|32075706|agent.generate|credits","at":1797588000,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"32075706"},"operation":"agent.generate","unit":"credits","spent":250000000000,"usd":2500000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('key/d787fe19', NULL, '{"id":"d787fe19","digest":"b691aca97acb00b66486b29b7f72d7c3d88f5fc24767c62ca26f87f6f3e53a9c","team":"research","name":"revoked","created":1797588006.0,"revoked":true}');
INSERT INTO public.creditgate_records VALUES ('revision/keys', NULL, '{"id":"keys","number":4}');
INSERT INTO public.creditgate_records VALUES ('account/bithuman/u-1', NULL, '{"id":"bithuman/u-1","purses":{"credits":{"figure":96743000000000,"shown":96997000000000,"pending":253000000000,"reserved":4000000000,"raised":750000000000}},"units":["credits"],"read_at":1797847283.0,"claimed_at":1797847283.0,"live":1}');
INSERT INTO public.creditgate_records VALUES ('usage/01797588000|bithuman|bithuman/u-1|research|a9fe5438|agent.generate|credits', NULL, '{"id":"01797588000|bithuman|bithuman/u-1|research|a9fe5438|agent.generate|credits","at":1797588000,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"a9fe5438"},"operation":"agent.generate","unit":"credits","spent":250000000000,"usd":2500000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('total/00000000000|bithuman|bithuman/u-1|research|a9fe5438|agent.generate|credits', NULL, '{"id":"00000000000|bithuman|bithuman/u-1|research|a9fe5438|agent.generate|credits","at":0,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"a9fe5438"},"operation":"agent.generate","unit":"credits","spent":250000000000,"usd":2500000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('scope/provider:bithuman', NULL, '{"id":"provider:bithuman","tallies":[{"unit":"credits","start":1796063400,"end":1798741800,"spent":3753000000000000000000,"held":254000000000000000000,"limit":50000000000000}],"latest":1797847328.0,"sessions":1}');
INSERT INTO public.creditgate_records VALUES ('usage/01797588000|bithuman|bithuman/u-1|research|d787fe19|agent.generate|credits', NULL, '{"id":"01797588000|bithuman|bithuman/u-1|research|d787fe19|agent.generate|credits","at":1797588000,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"d787fe19"},"operation":"agent.generate","unit":"credits","spent":250000000000,"usd":2500000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('total/00000000000|bithuman|bithuman/u-1|research|d787fe19|agent.generate|credits', NULL, '{"id":"00000000000|bithuman|bithuman/u-1|research|d787fe19|agent.generate|credits","at":0,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"d787fe19"},"operation":"agent.generate","unit":"credits","spent":250000000000,"usd":2500000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('scope/key:d787fe19', NULL, '{"id":"key:d787fe19","latest":1797588009.0}');
INSERT INTO public.creditgate_records VALUES ('scope/team:interns', NULL, '{"id":"team:interns","tallies":[{"unit":"credits","start":1796063400,"end":1798741800,"spent":250000000000000000000,"limit":1000000000000}],"latest":1797588009.0,"paused":true}');
INSERT INTO public.creditgate_records VALUES ('usage/01797588000|bithuman|bithuman/u-1|interns|policy-3c916e8b|agent.generate|credits', NULL, '{"id":"01797588000|bithuman|bithuman/u-1|interns|policy-3c916e8b|agent.generate|credits","at":1797588000,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"interns","key":"policy-3c916e8b"},"operation":"agent.generate","unit":"credits","spent":250000000000,"usd":2500000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('total/00000000000|bithuman|bithuman/u-1|interns|policy-3c916e8b|agent.generate|credits', NULL, '{"id":"00000000000|bithuman|bithuman/u-1|interns|policy-3c916e8b|agent.generate|credits","at":0,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"interns","key":"policy-3c916e8b"},"operation":"agent.generate","unit":"credits","spent":250000000000,"usd":2500000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('action/1a2a790dbf1918019af87244', NULL, '{"id":"1a2a790dbf1918019af87244","at":1797674402.0,"actor":"ada (command)","action":"revoke key","subject":"d787fe19"}');
INSERT INTO public.creditgate_records VALUES ('usage/01797674400|bithuman|bithuman/u-1|design|policy-d42c26cf|agent.generate|credits', NULL, '{"id":"01797674400|bithuman|bithuman/u-1|design|policy-d42c26cf|agent.generate|credits","at":1797674400,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"design","key":"policy-d42c26cf"},"operation":"agent.generate","unit":"credits","spent":500000000000,"usd":5000000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('usage/01797793200|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits', NULL, '{"id":"01797793200|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits","at":1797793200,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","spent":500000000000,"usd":5000000000000000000,"calls":2}');
INSERT INTO public.creditgate_records VALUES ('hold/1a2a790dccd435d64f47c206', NULL, '{"id":"1a2a790dccd435d64f47c206","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","amount":250000000000,"usd_rate":10000000,"state":"uncertain","at":1797793202.0,"deadline":1797793592.0,"owner":"1a2a790da51505562ef0c5e2"}');
INSERT INTO public.creditgate_records VALUES ('usage/01797674400|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits', NULL, '{"id":"01797674400|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits","at":1797674400,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","calls":1}');
INSERT INTO public.creditgate_records VALUES ('link/job:2a4092279697ba9cede2e1c6c00e7834', 1797879602, '{"id":"job:2a4092279697ba9cede2e1c6c00e7834","expires":1797879602.0,"hold":"1a2a790dcc5dec10cc4e2130","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"}}');
INSERT INTO public.creditgate_records VALUES ('notice/b15dab7f6fe7d77baa7b2758', 1797933603, '{"id":"b15dab7f6fe7d77baa7b2758","expires":1797933603.0,"event":"budget_80","text":"team design has reached 80% of a budget: 500 of 750 credits spent.","at":1797847203.0,"details":{"scope":"team:design","spent":"500","limit":"750","unit":"credits"}}');
INSERT INTO public.creditgate_records VALUES ('action/1a2a790dda8a979d94cc0318', NULL, '{"id":"1a2a790dda8a979d94cc0318","at":1797847202.0,"actor":"ada (command)","action":"pause","subject":"interns"}');
INSERT INTO public.creditgate_records VALUES ('link/job:607f7f37cbd37b4a46559ccd4ec17017', 1797933603, '{"id":"job:607f7f37cbd37b4a46559ccd4ec17017","expires":1797933603.0,"hold":"1a2a790ddd5f5e9e10a5842b","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"design","key":"policy-d42c26cf"}}');
INSERT INTO public.creditgate_records VALUES ('action/1a2a790ddcb6463366180cde', NULL, '{"id":"1a2a790ddcb6463366180cde","at":1797847203.0,"actor":"ada (command)","action":"grant","subject":"design","detail":"250 credits"}');
INSERT INTO public.creditgate_records VALUES ('scope/team:design', NULL, '{"id":"team:design","tallies":[{"unit":"credits","start":1797791400,"end":1797877800,"spent":500000000000000000000,"granted":250000000000,"limit":750000000000,"warned":100}],"latest":1797847203.0}');
INSERT INTO public.creditgate_records VALUES ('recent/01797847200|bithuman|bithuman/u-1|design|policy-d42c26cf|agent.generate|credits', 1797854400, '{"id":"01797847200|bithuman|bithuman/u-1|design|policy-d42c26cf|agent.generate|credits","expires":1797854400.0,"at":1797847200,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"design","key":"policy-d42c26cf"},"operation":"agent.generate","unit":"credits","spent":500000000000,"usd":5000000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('usage/01797847200|bithuman|bithuman/u-1|design|policy-d42c26cf|agent.generate|credits', NULL, '{"id":"01797847200|bithuman|bithuman/u-1|design|policy-d42c26cf|agent.generate|credits","at":1797847200,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"design","key":"policy-d42c26cf"},"operation":"agent.generate","unit":"credits","spent":500000000000,"usd":5000000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('total/00000000000|bithuman|bithuman/u-1|design|policy-d42c26cf|agent.generate|credits', NULL, '{"id":"00000000000|bithuman|bithuman/u-1|design|policy-d42c26cf|agent.generate|credits","at":0,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"design","key":"policy-d42c26cf"},"operation":"agent.generate","unit":"credits","spent":1000000000000,"usd":10000000000000000000,"calls":2}');
INSERT INTO public.creditgate_records VALUES ('notice/6173c27edbd131b6b75e92c1', 1797933603, '{"id":"6173c27edbd131b6b75e92c1","expires":1797933603.0,"event":"budget_100","text":"team design has reached 100% of a budget: 500 of 750 credits spent.","at":1797847203.0,"details":{"scope":"team:design","spent":"500","limit":"750","unit":"credits"}}');
INSERT INTO public.creditgate_records VALUES ('replica/1a2a790da51505562ef0c5e2', 1797933688, '{"id":"1a2a790da51505562ef0c5e2","expires":1797933688.0,"seen_at":1797847288.0,"since":1797847200.0}');
INSERT INTO public.creditgate_records VALUES ('usage/01797847200|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits', NULL, '{"id":"01797847200|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits","at":1797847200,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","spent":1250000000000,"usd":12500000000000000000,"calls":5}');
INSERT INTO public.creditgate_records VALUES ('link/job:2906d5fb12153893db83ad696c5bd9f3', 1797933603, '{"id":"job:2906d5fb12153893db83ad696c5bd9f3","expires":1797933603.0,"hold":"1a2a790dde2b255431202d8d","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"}}');
INSERT INTO public.creditgate_records VALUES ('replay/2aa38df9b1f4d969c46a720587f0334e4158d1b7', 1797933603, '{"id":"2aa38df9b1f4d969c46a720587f0334e4158d1b7","expires":1797933603.0,"hold":"1a2a790dde2b255431202d8d","status":200,"content_type":"application/json","body":"eyJzdWNjZXNzIjp0cnVlLCJtZXNzYWdlIjoiQWdlbnQgZ2VuZXJhdGlvbiBzdGFydGVkIiwiYWdlbnRfaWQiOiJBOSIsInN0YXR1cyI6InByb2Nlc3NpbmcifQ=="}');
INSERT INTO public.creditgate_records VALUES ('hold/1a2a790deaa56d54e526aaa5', NULL, '{"id":"1a2a790deaa56d54e526aaa5","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"support","key":"policy-de1f42d1"},"operation":"session.cloud","unit":"credits","amount":3000000000,"usd_rate":10000000,"state":"live","at":1797847238.0,"deadline":1797847628.0,"owner":"1a2a790da51505562ef0c5e2","raised":750000000000,"meter":{"kind":"ended","rate":4000000000,"ref":"sess_1","row":"row_1","room":"room-1","started":1797847238.0,"used_until":1797847283.0,"funded_until":1797847343.0}}');
INSERT INTO public.creditgate_records VALUES ('hold/1a2a790dde879aa3f4da290f', NULL, '{"id":"1a2a790dde879aa3f4da290f","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","amount":500000000000,"usd_rate":10000000,"state":"uncertain","at":1797847203.0,"deadline":1797847593.0,"owner":"1a2a790da51505562ef0c5e2","raised":250000000000}');
INSERT INTO public.creditgate_records VALUES ('scope/team:support', NULL, '{"id":"team:support","tallies":[{"unit":"credits","start":1797791400,"end":1797877800,"spent":3000000000000000000,"held":4000000000000000000,"limit":600000000000}],"latest":1797847328.0,"sessions":1}');
INSERT INTO public.creditgate_records VALUES ('total/00000000000|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits', NULL, '{"id":"00000000000|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits","at":0,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","spent":1750000000000,"usd":17500000000000000000,"calls":8}');
INSERT INTO public.creditgate_records VALUES ('refusals/latest', NULL, '{"id":"latest","latest":[{"id":"1a2a790ddde6aa83f84b5306","at":1797847203.0,"provider":"bithuman","team":"design","operation":"agent.generate","reason":"team_budget","message":"agent.generate costs 500 credits; team design has 250 left until 2026-12-21 18:30 UTC."}]}');
INSERT INTO public.creditgate_records VALUES ('link/job:5598ecf3ca55b494944f01f4d96d7f4d', 1797933638, '{"id":"job:5598ecf3ca55b494944f01f4d96d7f4d","expires":1797933638.0,"hold":"1a2a790de9a9063c7aac51fd","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"}}');
INSERT INTO public.creditgate_records VALUES ('hold/1a2a790de9a9063c7aac51fd', NULL, '{"id":"1a2a790de9a9063c7aac51fd","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","amount":250000000000,"usd_rate":10000000,"state":"job","at":1797847238.0,"deadline":1797933638.0,"owner":"1a2a790da51505562ef0c5e2","raised":750000000000,"job":{"kind":"agent","ref":"will-fail","since":1797847238.0}}');
INSERT INTO public.creditgate_records VALUES ('hold/1a2a790dea2762581e3151cb', NULL, '{"id":"1a2a790dea2762581e3151cb","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","amount":250000000000,"usd_rate":10000000,"state":"job","at":1797847238.0,"deadline":1797933638.0,"owner":"1a2a790da51505562ef0c5e2","raised":750000000000,"job":{"kind":"agent","ref":"will-succeed","since":1797847238.0}}');
INSERT INTO public.creditgate_records VALUES ('link/job:32275fe681143dcc6280c38e3767ca57', 1797933638, '{"id":"job:32275fe681143dcc6280c38e3767ca57","expires":1797933638.0,"hold":"1a2a790dea2762581e3151cb","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"}}');
INSERT INTO public.creditgate_records VALUES ('recent/01797847200|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits', 1797854400, '{"id":"01797847200|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits","expires":1797854400.0,"at":1797847200,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","spent":1250000000000,"usd":12500000000000000000,"calls":4}');
INSERT INTO public.creditgate_records VALUES ('link/session:43f4dbe00d40df57d192a03be7d0d6d0', 1800439238, '{"id":"session:43f4dbe00d40df57d192a03be7d0d6d0","expires":1800439238.0,"hold":"1a2a790deaa56d54e526aaa5","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"support","key":"policy-de1f42d1"}}');
INSERT INTO public.creditgate_records VALUES ('room/c8a6fb2b9fa1d22058c397f05e16c9f9', 1798020038, '{"id":"c8a6fb2b9fa1d22058c397f05e16c9f9","expires":1798020038.0}');
INSERT INTO public.creditgate_records VALUES ('link/row:5a8826098648743f550026e06011f02a', 1800439253, '{"id":"row:5a8826098648743f550026e06011f02a","expires":1800439253.0,"hold":"1a2a790deaa56d54e526aaa5","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"support","key":"policy-de1f42d1"}}');
INSERT INTO public.creditgate_records VALUES ('recent/01797847200|bithuman|bithuman/u-1|support|policy-de1f42d1|session.cloud|credits', 1797854400, '{"id":"01797847200|bithuman|bithuman/u-1|support|policy-de1f42d1|session.cloud|credits","expires":1797854400.0,"at":1797847200,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"support","key":"policy-de1f42d1"},"operation":"session.cloud","unit":"credits","spent":1466666667,"usd":14666666670000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('total/00000000000|bithuman|bithuman/u-1|support|policy-de1f42d1|session.cloud|credits', NULL, '{"id":"00000000000|bithuman|bithuman/u-1|support|policy-de1f42d1|session.cloud|credits","at":0,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"support","key":"policy-de1f42d1"},"operation":"session.cloud","unit":"credits","spent":3000000000,"usd":30000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('recent/01797847260|bithuman|bithuman/u-1|support|policy-de1f42d1|session.cloud|credits', 1797854460, '{"id":"01797847260|bithuman|bithuman/u-1|support|policy-de1f42d1|session.cloud|credits","expires":1797854460.0,"at":1797847260,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"support","key":"policy-de1f42d1"},"operation":"session.cloud","unit":"credits","spent":1533333333,"usd":15333333330000000}');
INSERT INTO public.creditgate_records VALUES ('usage/01797847200|bithuman|bithuman/u-1|support|policy-de1f42d1|session.cloud|credits', NULL, '{"id":"01797847200|bithuman|bithuman/u-1|support|policy-de1f42d1|session.cloud|credits","at":1797847200,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"support","key":"policy-de1f42d1"},"operation":"session.cloud","unit":"credits","spent":3000000000,"usd":30000000000000000,"calls":1}');
INSERT INTO public.creditgate_records VALUES ('hold/1a2a790e0119727b059258b5', NULL, '{"id":"1a2a790e0119727b059258b5","payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","amount":250000000000,"usd_rate":10000000,"at":1797847288.0,"deadline":1797847678.0,"owner":"1a2a790da51505562ef0c5e2","raised":750000000000}');
INSERT INTO public.creditgate_records VALUES ('recent/01797847260|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits', 1797854460, '{"id":"01797847260|bithuman|bithuman/u-1|research|policy-d726a307|agent.generate|credits","expires":1797854460,"at":1797847260,"payer":{"provider":"bithuman","account":"bithuman/u-1","team":"research","key":"policy-d726a307"},"operation":"agent.generate","unit":"credits","calls":1}');


--
-- Data for Name: creditgate_schema; Type: TABLE DATA; Schema: public; Owner: -
--

INSERT INTO public.creditgate_schema VALUES (1);


--
-- Name: creditgate_entries_number_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.creditgate_entries_number_seq', 42, true);


--
-- Name: creditgate_entries creditgate_entries_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.creditgate_entries
    ADD CONSTRAINT creditgate_entries_pkey PRIMARY KEY (number);


--
-- Name: creditgate_records creditgate_records_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.creditgate_records
    ADD CONSTRAINT creditgate_records_pkey PRIMARY KEY (key);


--
-- Name: creditgate_entries_at; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX creditgate_entries_at ON public.creditgate_entries USING btree (at);


--
-- Name: creditgate_entries_hold; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX creditgate_entries_hold ON public.creditgate_entries USING btree (hold);


--
-- Name: creditgate_entries_team; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX creditgate_entries_team ON public.creditgate_entries USING btree (team, at);


--
-- Name: creditgate_records_expires; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX creditgate_records_expires ON public.creditgate_records USING btree (expires) WHERE (expires IS NOT NULL);


--
-- PostgreSQL database dump complete
--


