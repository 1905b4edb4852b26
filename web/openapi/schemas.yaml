# The first part of /openapi.json. Quote a description inside braces: a comma would end it.
openapi: 3.0.3
info:
  title: agentroot
  version: v1
  license: {name: Apache-2.0}
  description: |
    A root registry and certificate authority for AI agents.

    A **credential** opens this API, a **token** is an agent's, and a **signing key** is the registry's own.
    The roles `admin`, `manager` and `registrar` each include those after them, and both `enroller` and `reader`.
    Where a credential is optional, a server with `--private-reads` demands it.

    Every GET also answers HEAD. A body is at most 64 KiB. Unknown members of a request are refused by name, except
    in AAP and AAIP documents. Later releases may add members to a response.

# Not published: only their uses are.
shorthands:
  - &text {type: string}
  - &texts {type: array, items: *text}
  - &time {type: string, format: date-time}
  - &count {type: integer, format: int64}
  - &flag {type: boolean}
  - &free {type: object, additionalProperties: true}
  - &next {type: string, description: "The `cursor` of the next page. It is empty on the last."}
  - &purpose {type: string, enum: [root, token], description: "`root` signs AIDs and revocation lists, `token` signs tokens."}
  - &anyPurpose {type: string, enum: [root, token, x509, log], description: "`root` signs AIDs and revocation lists, `token` signs tokens, `x509` signs certificates and CRLs, `log` signs checkpoints."}
  - &algorithm {type: string, enum: [ed25519, ecdsa-p256, ecdsa-p384]}
  - &signer {type: string, enum: [software, pkcs11]}
  - &keyStatus {type: string, enum: [pending, active, deprecated, retired, revoked]}
  - &workload {type: string, description: "The stable name of an agent that joined under a trust rule."}
  - &agentStatus {type: string, enum: [active, suspended, revoked, expired]}
  - &agentID {type: string, maxLength: 256, pattern: "^[A-Za-z0-9][A-Za-z0-9._:@-]*$", description: "Unique without regard to case, and never reused."}
  - &capabilities {type: array, maxItems: 256, items: {type: string, maxLength: 128}, description: "One that ends in `*` covers every scope that starts with the rest."}
  - &thumbprint {type: string, description: "An RFC 7638 thumbprint."}
  - &jwk {$ref: "#/components/schemas/JWK"}
  - &publicKey {description: "Ed25519, P-256 or P-384: PEM, base64 DER, an OpenSSH line, or a JWK object.", oneOf: [*text, *free]}
  - &proof {type: string, description: "An assertion, signed with the key that is being registered."}
  - &delegation {description: "A signed AAIP delegation, or a string with its text.", oneOf: [*text, *free]}
  - &constraints {<<: *free, description: "AAIP's constraints, as the user signed them."}
  - &described
    name: *text
    description: *text
    operator: {type: string, description: "Publishers trust it, so a registrar may give only its credential's own."}
    control_type: {type: string, description: "`operator` (the default) or `user-delegated`."}
    metadata: {<<: *free, description: "At most 8 KiB."}

components:
  securitySchemes:
    reader: {type: http, scheme: bearer, description: "A credential of any role but `enroller`."}
    readerBasic: {type: http, scheme: basic, description: "The same as the password, with any name. It opens introspection alone."}
    registrar: {type: http, scheme: bearer, description: "A credential of any role but `reader`."}
    manager: {type: http, scheme: bearer, description: "A manager's credential, for the agents under its `agent_prefix`."}
    login: {type: http, scheme: bearer, description: "A credential from `POST /v1/login`, of any role."}
    admin: {type: http, scheme: bearer, description: "An admin's credential."}
    assertion:
      {type: http, scheme: bearer, bearerFormat: JWT, description: "An RFC 7523 JWT by the caller's own key. `iss` and `sub` are the agent's id or the user's `user_ref`, `aud` is the route's URL, `exp` is within 10 minutes, and `jti` works once."}
    token: {type: http, scheme: bearer, bearerFormat: JWT, description: "The agent's token. A bound one comes with the scheme `DPoP`."}
    gateway: {type: apiKey, in: header, name: X-Registry-Credential, description: "A credential of any role but `enroller`, where Authorization is the agent's."}
    session: {type: apiKey, in: cookie, name: agentroot, description: "The console's cookie, which opens no other route. Signing in gives its full name, which differs between registries."}

  responses:
    Problem:
      description: "A refusal, or a fault. After a 503 a write may have been recorded."
      headers: &retry {Retry-After: {description: "Seconds to wait, with 429 and 503.", schema: {type: integer}}}
      content: &problemBody {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    OAuthError:
      description: "A refusal, as in RFC 6749, section 5.2."
      headers: *retry
      content: {application/json: {schema: {$ref: "#/components/schemas/OAuthError"}}}
    PEACProblem:
      description: "PEAC's problem. One that is about the caller, such as a missing credential, is the registry's own."
      headers: *retry
      content: {application/problem+json: {schema: {anyOf: [{$ref: "#/components/schemas/PEACProblem"}, {$ref: "#/components/schemas/Problem"}]}}}
    AAIPError:
      description: "AAIP's error: 400 for the form, and 403 for the substance."
      headers: *retry
      content: {application/json: {schema: {$ref: "#/components/schemas/AAIPError"}}}
    AAPFailure:
      description: "A failed proof (400), or another refusal in the same form."
      headers: *retry
      content: &aapResult {application/json: {schema: {$ref: "#/components/schemas/AAPResult"}}}

  schemas:
    Problem:
      description: An RFC 9457 problem.
      type: object
      required: [type, title, status, code, detail]
      properties:
        <<: &problemMembers
          type: *text
          title: *text
          status: {type: integer}
          code: {type: string, description: "Stable, for programs."}
          detail: {type: string, description: "Names the field and the remedy."}
        retry_at: {<<: *time, description: "When the same request would succeed."}
        request_id: {type: string, description: "As in the server's log."}
    Health:
      type: object
      required: [status, database, signer, problems, issuer, public_url]
      properties:
        status: {type: string, enum: [healthy, degraded, unhealthy]}
        database: &part {type: string, enum: [ok, unavailable]}
        signer: *part
        problems: *texts
        issuer: *text
        public_url: *text
    Stats:
      type: object
      required: [version, agents, revocations, list_version, events]
      properties:
        version: {type: string, description: "The server's."}
        agents: {type: object, required: [active, suspended, revoked, expired], properties: {active: *count, suspended: *count, revoked: *count, expired: *count, ended: {<<: *count, description: "Instances that expired over 15 minutes ago, which the other counts leave out."}}}
        revocations: *count
        list_version: *count
        events: *count

    JWK:
      type: object
      required: [kty, crv, x]
      properties: &jwkMembers {kty: {type: string, enum: [OKP, EC]}, crv: {type: string, enum: [Ed25519, P-256, P-384]}, x: *text, "y": *text}
    JWKS:
      type: object
      required: [keys]
      properties:
        keys:
          type: array
          items:
            type: object
            required: [kty, crv, x, kid, alg, use, "peac:status", "peac:valid_from", "peac:deprecated_at", "peac:revoked_at"]
            properties:
              <<: *jwkMembers
              kid: *thumbprint
              alg: *text
              use: *text
              aip:purpose: *purpose
              peac:status: *keyStatus
              peac:valid_from: &timeOrNull {<<: *time, nullable: true}
              peac:deprecated_at: *timeOrNull
              peac:revoked_at: *timeOrNull
    Key:
      description: A signing key.
      type: object
      required: &keyRequired [kid, purpose, status, algorithm, signer, public_key, live_aids, aids_to_sign, damaged_aids, created_at]
      properties: &keyMembers
        kid: *thumbprint
        purpose: *anyPurpose
        status: *keyStatus
        algorithm: *algorithm
        signer: *signer
        public_key: *jwk
        verifier_key: {type: string, description: "A live log key, as auditors and witnesses take it."}
        live_aids: {<<: *count, description: "Unexpired AIDs of active and suspended agents that carry its signature."}
        aids_to_sign: {<<: *count, description: "Those that wait to move to the active key."}
        damaged_aids: {<<: *count, description: "Those that stay unsigned: they failed their own signature check, or are too long for the HSM."}
        created_at: *time
        eligible_at: {<<: *time, description: "From when a spare is in every cache."}
        activated_at: *time
        deprecated_at: *time
        retired_at: *time
        revoked_at: *time
        reason: *text
        retiring: {type: boolean, description: "Set from a forced retirement until its AIDs have moved."}
        next_status: {<<: *keyStatus, description: "What it becomes by itself, at `next_at`."}
        next_at: *time
        adopted: {type: boolean, description: "It was made on the token apart from the registry, which never destroys it."}
        due_at: {<<: *time, description: "When an operator should replace an adopted key that is active. No timer does."}
        for_emergencies: {type: boolean, description: "A spare behind an adopted key that only a revocation activates."}
    KeyList: {type: object, required: [keys, next_cursor], properties: {keys: &keys {type: array, items: {$ref: "#/components/schemas/Key"}}, next_cursor: *next}}
    KeyChange:
      description: The key that the call was about, with all the keys of its purpose afterwards.
      type: object
      required: *keyRequired
      properties: {<<: *keyMembers, keys: *keys}
    PrepareKey: {type: object, required: [purpose], properties: {purpose: *anyPurpose, algorithm: {type: string, enum: [ed25519, ecdsa-p256]}, signer: *signer}}
    RotateKey: {type: object, required: [purpose], properties: {purpose: *anyPurpose, force: {type: boolean, description: "Even while a cache could lack the spare, or if the log's key cannot sign the handover."}}}
    RetireKey: {type: object, properties: {force: {type: boolean, description: "Sign its live AIDs again, and retire it early."}}}
    RevokeKey: {type: object, required: [kid, reason], properties: {kid: *thumbprint, reason: *text, fresh: {type: boolean, description: "Distrust the spare as well."}}}

    Registration:
      type: object
      required: [agent_id, public_key]
      properties:
        <<: *described
        agent_id: *agentID
        public_key: *publicKey
        key_algorithm: *algorithm
        capabilities: *capabilities
        proof: *proof
        ttl: {<<: *count, description: "Seconds for which each of its AIDs lasts: by default, and at most, the server's `--aid-ttl`."}
        aap_attestation: {type: string, description: "The `attestation` of an AAP pass."}
    AID:
      description: An Agent Identity Document.
      type: object
      required: [agent_id, public_key, key_algorithm, capabilities, issued_at, expires_at, issuer, registry_key_id, revision]
      properties:
        <<: *described
        agent_id: *agentID
        public_key: {type: string, description: "PEM."}
        key_algorithm: *algorithm
        capabilities: *capabilities
        issued_at: *time
        expires_at: *time
        issuer: *text
        registry_key_id: {type: string, description: "The `kid` of the root that signed it."}
        revision: *count
        workload: *workload
        attestations: {type: array, items: {type: object, required: [type, publicId, verified_at], properties: {type: *text, publicId: *text, verified_at: *time}}}
        registry_signature: {type: string, format: byte, description: "Over the RFC 8785 form of the other members. A record lacks it where the root is revoked and the AID cannot be signed again."}
    Agent:
      type: object
      required: [agent_id, status, aid, public_key, public_key_thumbprint, key_history, log_index]
      properties:
        agent_id: *agentID
        status: *agentStatus
        aid: {$ref: "#/components/schemas/AID"}
        ttl: {<<: *count, description: "The one that it was registered with."}
        workload: *workload
        rule: {type: string, description: "The trust rule that it joined under."}
        public_key: *jwk
        public_key_thumbprint: *thumbprint
        key_history: &agentKeys
          description: The oldest first. A record has the latest 32, which end with the current key.
          type: array
          items:
            type: object
            required: [thumbprint, public_key, status, valid_from]
            properties: {thumbprint: *thumbprint, public_key: *jwk, status: *keyStatus, valid_from: *time, deprecated_at: *time, revoked_at: *time}
        log_index: {<<: *count, description: "The AID's place in the transparency log."}
        spiffe_id: *text
        older_keys: {<<: *count, description: "How many keys `key_history` leaves out."}
        unvouched: {type: boolean, description: "A restore could not tell whether it had been revoked. It gets nothing until it is reinstated."}
    AgentKeyList: {type: object, required: [keys, next_cursor], properties: {keys: *agentKeys, next_cursor: *next}}
    AgentList:
      type: object
      required: [agents, next_cursor]
      properties: {agents: {type: array, items: {$ref: "#/components/schemas/Agent"}}, next_cursor: *next, count: *count}
    Correction:
      description: An absent member stays, and an empty one is cleared.
      type: object
      properties: {<<: *described, capabilities: *capabilities, reason: *text}
    KeyRotation:
      type: object
      required: [new_public_key]
      properties:
        new_public_key: *publicKey
        proof: *proof
        end_old_key: {type: boolean, description: "For admins: revoke the old key now, in place of its hour of grace. The default for a suspended agent."}
    Reason: {type: object, properties: {reason: {type: string, description: "For the audit trail alone."}}}

    Revoke:
      type: object
      required: [type]
      properties:
        type: &revokeType {type: string, enum: [agent, agents, workload, agent_key, token, session, delegation, user]}
        target: {type: string, description: "An id, a key's thumbprint or a token's nonce. The type `agents` takes filters in its place."}
        reason: {type: string, description: "Published on the list."}
        session_id: &targetAlias {type: string, description: "AIP's spelling of `target`."}
        token_nonce: *targetAlias
        user_ref: {type: string, description: "Limits the type `delegation` to one issuer."}
        lost: {type: boolean, description: "With the types `agent`, `agent_key` and `user` (by `user_ref`): also take a target that the registry does not know, while a restore may have lost it."}
        <<: &inBulk
          prefix: &filter {type: string, description: "A filter, as in `GET /v1/agents`. All that are set must match."}
          search: *filter
          capability: *filter
          status: *agentStatus
          operator: *filter
          registered_by: *filter
          signing_key: *filter
          expires_before: *time
          unvouched: *flag
          workload: *filter
          rule: *filter
          dry_run: {type: boolean, description: "Only say which agents match. It also goes with the type `workload`."}
          expect: {type: string, description: "A dry run's `digest`: change exactly the agents that it found, or none."}
    Suspension: {type: object, properties: {<<: *inBulk, reason: {type: string, description: "For the audit trail alone."}}}
    Revoked:
      type: object
      required: [revoked, type, target, version, published]
      properties:
        revoked: {type: boolean, description: "False for a dry run."}
        type: *revokeType
        target: *text
        revoked_at: *time
        <<: &outcome
          version: {<<: *count, description: "Of the list."}
          published: {type: boolean, description: "False when it is recorded, and no list with it could be signed yet."}
          dry_run: *flag
          count: {<<: *count, description: "Agents that matched."}
          agent_ids: {<<: *texts, description: "The first 100 of them."}
          digest: {type: string, description: "Of all their ids, in a dry run."}
    Suspended: {type: object, required: [version, published, dry_run, count, agent_ids], properties: *outcome}
    RevocationEntry:
      description: Besides the time and the reason, it has the members that name a target of its list.
      type: object
      required: [revoked_at, reason]
      properties:
        {agent_id: *text, nonce: *text, session_id: *text, thumbprint: *text, kid: *text, delegation_id: *text, user_ref: *text, below_revision: *count, revoked_at: *time, reason: *text}
    RevocationList:
      description: The full list or, with `since`, the changes after that version.
      type: object
      required: [issuer, version, last_updated, signature, revoked_agents, revoked_tokens, revoked_sessions, revoked_agent_keys, revoked_keys, revoked_delegations, revoked_users, superseded_aids]
      properties:
        <<: &lists
          revoked_agents: &entries {type: array, items: {$ref: "#/components/schemas/RevocationEntry"}}
          revoked_tokens: *entries
          revoked_sessions: *entries
          revoked_agent_keys: *entries
          revoked_keys: *entries
          revoked_delegations: *entries
          revoked_users: *entries
          superseded_aids: *entries
        issuer: *text
        version: *count
        last_updated: *time
        since: {<<: *count, description: "A delta applies only where `since` ≤ the version held ≤ `version`."}
        removed: {type: object, properties: *lists, description: "In a delta, the entries that left."}
        signature: {type: string, description: "A JWT by the root. Its `digest` is the SHA-256 of the RFC 8785 form of the other members."}

    Grant:
      description: All but the name, the role and the expiry limit a manager, a registrar or an enroller. A manager needs `agent_prefix`.
      type: object
      required: [name, role]
      properties: &grantMembers
        name: *text
        role: {type: string, enum: [admin, manager, registrar, enroller, reader]}
        operator: *text
        agent_prefix: *text
        capabilities: {<<: *texts, description: "A ceiling: absent allows any, and empty none."}
        max_uses: {<<: *count, description: "Counts registrations."}
        require_aap: *flag
        expires_at: *time
    Credential:
      type: object
      required: [id, name, role, uses, created_at]
      properties: {<<: *grantMembers, id: *text, credential: {type: string, description: "The secret. Only the answer that creates it has it."}, person: &person {$ref: "#/components/schemas/Person"}, uses: *count, created_at: *time, revoked_at: *time}
    CredentialList: {type: object, required: [credentials, next_cursor], properties: {credentials: {type: array, items: {$ref: "#/components/schemas/Credential"}}, next_cursor: *next}}
    ConsoleLink: {type: object, required: [url, expires_at], properties: {url: {type: string, description: "Its secret is in the fragment."}, expires_at: *time}}

    ServerMetadata:
      description: RFC 8414 metadata.
      type: object
      required: [issuer, token_endpoint, jwks_uri]
      properties:
        issuer: *text
        authorization_endpoint: {type: string, description: "Nothing answers there. Some clients refuse metadata without it."}
        token_endpoint: *text
        jwks_uri: *text
        response_types_supported: *texts
        grant_types_supported: *texts
        token_endpoint_auth_methods_supported: *texts
        token_endpoint_auth_signing_alg_values_supported: *texts
        dpop_signing_alg_values_supported: *texts
        authorization_grant_profiles_supported: *texts
        introspection_endpoint: *text
        introspection_endpoint_auth_methods_supported: *texts
        revocation_endpoint: *text
        revocation_endpoint_auth_methods_supported: *texts
        revocation_endpoint_auth_signing_alg_values_supported: *texts
        subject_types_supported: *texts
        id_token_signing_alg_values_supported: *texts
        claims_supported: *texts
    TokenRequest:
      type: object
      required: [grant_type, client_assertion_type, client_assertion]
      properties:
        grant_type: {type: string, enum: [client_credentials, "urn:ietf:params:oauth:grant-type:token-exchange", "urn:ietf:params:oauth:grant-type:jwt-bearer"]}
        subject_token: {type: string, description: "With token-exchange: a person's ID token, or a token that another agent has addressed to this one."}
        subject_token_type: {type: string, enum: ["urn:ietf:params:oauth:token-type:id_token", "urn:ietf:params:oauth:token-type:access_token"]}
        assertion: {type: string, description: "With jwt-bearer: an ID-JAG."}
        client_assertion_type: {type: string, enum: ["urn:ietf:params:oauth:client-assertion-type:jwt-bearer"]}
        client_assertion: {type: string, description: "The agent's assertion."}
        client_id: *text
        resource: {type: string, description: "The service that the token is for. This or `audience` is required."}
        audience: *text
        scope: {type: string, description: "Within the agent's capabilities; all of them by default."}
        policy_hash: *text
        session_id: {type: string, description: "Continues a session of this agent."}
        binding: {type: string, description: "AIP's binding, in JSON."}
        delegation: {type: string, description: "An enrolled user's AAIP delegation, in JSON."}
        token_format: {type: string, enum: [aip+jwt, at+jwt, jwt-svid], description: "By default the server's `--token-format`. An exchanged token is always `at+jwt`."}
    TokenResponse:
      type: object
      required: [access_token, token_type, expires_in, scope, session_id]
      properties: {access_token: *text, token_type: {type: string, enum: [Bearer, DPoP]}, expires_in: *count, scope: *text, session_id: *text, issued_token_type: *text}
    OAuthError: {type: object, required: [error, error_description], properties: {error: *text, error_description: *text}}
    Verify:
      description: An AID, a certificate, or a token with what is expected of it.
      type: object
      properties:
        aid: {$ref: "#/components/schemas/AID"}
        certificate: {type: string, description: "In PEM. The verdict does not say who holds its key."}
        token: *text
        audience: {type: string, description: "Required with a token."}
        scope: {type: string, description: "Separated by spaces; all must be granted."}
        policy_hash: *text
        session_binding: {type: string, enum: [process, policy, strict]}
        binding: &binding {type: object, properties: {process_id: *count, policy_path: *text, hostname: *text, container_id: *text, pod_uid: *text}}
        reuse: {type: boolean, description: "Let the token pass more than once."}
        dpop: {type: object, required: [proof, method, url], properties: {proof: *text, method: *text, url: *text}}
        require_user: {type: boolean, description: "The token must act for a person."}
        require_dpop: {type: boolean, description: "The token must be bound to a key."}
        max_depth: {type: integer, description: "The most agents in its chain."}
        request: &action {$ref: "#/components/schemas/Action"}
    Verdict:
      description: A refusal has only `valid`, `error` and `detail`.
      type: object
      required: [valid]
      properties:
        valid: *flag
        error: {type: string, description: "A stable word, such as `token_expired` or `agent_revoked`."}
        detail: *text
        agent_id: *text
        workload: *workload
        spiffe_id: *text
        expires_at: *time
        capabilities: *texts
        session_id: *text
        scope: *text
        chain: {<<: *texts, description: "The agents that the work has passed through, from the first to the holder."}
        user_binding: &userBinding {type: object, properties: {user_id: *text, user_ref: *text, auth_method: *text, auth_time: *time, delegation_id: *text}}
        constraints: *constraints

    EventList:
      type: object
      required: [events, next_cursor]
      properties:
        next_cursor: *next
        events:
          type: array
          items:
            type: object
            required: [seq, time, type, subject, actor, address, reason, salt]
            properties:
              seq: {<<: *count, description: "Its index in the transparency log."}
              time: *time
              type: *text
              subject: *text
              aid_sha256: *text
              actor: {type: string, description: "A credential's id, `agent:ID`, `user:REF`, `local` or `registry`."}
              address: *text
              reason: *text
              person: *person
              salt: {type: string, description: "Of the hash that stands for the actor, address and reason in the log. It ends in the SHA-256 of any `changes`."}
              changes:
                description: What a correction changed. An absent member is null.
                type: array
                items: {type: object, required: [member, old, new], properties: {member: *text, old: &anyValue {nullable: true}, new: *anyValue}}
    LogKeys:
      type: object
      required: [active, handovers]
      properties:
        active: {type: string, description: "A note verifier key."}
        next: {type: string, description: "The spare, if one was prepared."}
        handovers: {<<: *texts, description: "The signed notes in which each key named the one after it, oldest first."}
    InclusionProof:
      type: object
      required: [index, leaf, hashes, checkpoint]
      properties: {index: *count, leaf: &bytes {type: string, format: byte}, hashes: {type: array, items: *bytes}, checkpoint: *text}
