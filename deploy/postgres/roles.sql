-- Run once, as a superuser or as a managed service's admin, who needs CREATEROLE and CREATEDB.
-- Then give each role a password: \password agentroot
-- agentroot_owner migrates and restores. Replicas connect as agentroot, which gets its rights from grants.sql.
\set ON_ERROR_STOP on
CREATE ROLE agentroot_owner LOGIN;
CREATE ROLE agentroot LOGIN;
-- Only a member of a role may give it a database, or act for it.
GRANT agentroot_owner TO CURRENT_USER;
CREATE DATABASE agentroot OWNER agentroot_owner ENCODING 'UTF8' TEMPLATE template0;

\connect agentroot
SET ROLE agentroot_owner;
REVOKE ALL ON DATABASE agentroot FROM PUBLIC;
GRANT CONNECT ON DATABASE agentroot TO agentroot;
-- A schema of its own, since on PostgreSQL 14 anyone may create tables in public, and only a superuser can stop that.
CREATE SCHEMA registry;
GRANT USAGE ON SCHEMA registry TO agentroot;
ALTER DATABASE agentroot SET search_path = registry;
RESET ROLE;
