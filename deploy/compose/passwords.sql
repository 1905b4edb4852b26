-- The postgres image runs this after roles.sql, when it makes the database.
\set owner `cat /run/secrets/owner.password`
\set runtime `cat /run/secrets/runtime.password`
ALTER ROLE agentroot_owner PASSWORD :'owner';
ALTER ROLE agentroot PASSWORD :'runtime';
