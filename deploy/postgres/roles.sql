-- Run once, as a superuser. Then give each role a password: \password agentroot
-- agentroot_owner migrates and restores. Replicas connect as agentroot, which gets its rights from grants.sql.
CREATE ROLE agentroot_owner LOGIN;
CREATE ROLE agentroot LOGIN;
CREATE DATABASE agentroot OWNER agentroot_owner ENCODING 'UTF8' TEMPLATE template0;
REVOKE ALL ON DATABASE agentroot FROM PUBLIC;
GRANT CONNECT ON DATABASE agentroot TO agentroot;

\connect agentroot
ALTER SCHEMA public OWNER TO agentroot_owner;
REVOKE ALL ON SCHEMA public FROM PUBLIC;
GRANT USAGE ON SCHEMA public TO agentroot;
