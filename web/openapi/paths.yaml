# The routes of the API. Nothing under pathShorthands is published, only its uses.
pathShorthands:
  - &open [{}, reader: []]
  - &problem {$ref: "#/components/responses/Problem"}
  - &agent {name: id, in: path, required: true, schema: *text, description: "The agent's id, in any case."}
  - &kid {name: kid, in: path, required: true, schema: *text, description: "The signing key."}
  - &cursor {name: cursor, in: query, schema: *text, description: "The `next_cursor` of the page before."}
  - &limit {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000}, description: "Entries on a page: by default 100, and for signing keys all."}
  - &since {name: since, in: query, schema: {type: integer, format: int64, minimum: 0}, description: "The version that you hold. The server may round it down, or send the full list."}
  - &held {name: If-None-Match, in: header, schema: *text, description: "The ETag that you hold."}
  - &dpop {name: DPoP, in: header, schema: *text, description: "An RFC 9449 proof."}
  - &etag {ETag: {required: true, schema: *text}}
  - &unchanged {description: "Yours is current.", headers: *etag}
  - &record {description: "The agent's record.", content: {application/json: {schema: {$ref: "#/components/schemas/Agent"}}}}
  - &noAgent {description: "No agent has this id.", content: *problemBody}
  - &plain {text/plain: {schema: *text}}
  - &binary {application/octet-stream: {schema: {type: string, format: binary}}}

paths:
  /health:
    get:
      operationId: getHealth
      tags: [Operations]
      summary: Report the database's and the signer's state
      description: "For alerts, and not for restarts."
      security: []
      responses:
        "200": {description: "Healthy or degraded.", content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}}
        "503": {description: "The database is away, or the clock has jumped.", content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}}
        default: *problem
  /ready:
    get:
      operationId: getReady
      tags: [Operations]
      summary: Say whether a load balancer should use this replica
      security: []
      responses:
        "200": {description: "It can vouch for its JWKS and list, even without its database.", content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}}
        default: *problem
  /metrics:
    get:
      operationId: getMetrics
      tags: [Operations]
      summary: Get Prometheus metrics
      security: *open
      responses:
        "200": {description: "The text format.", content: *plain}
        default: *problem
  /openapi.json:
    get:
      operationId: getOpenAPI
      tags: [Operations]
      summary: Get this document
      security: []
      responses:
        "200": {description: "OpenAPI 3.0.", content: {application/json: {schema: *free}}}
        default: *problem
  /v1/stats:
    get:
      operationId: getStats
      tags: [Operations]
      summary: Count agents, revocations and events
      security: [reader: []]
      responses:
        "200": {description: "The counts.", content: {application/json: {schema: {$ref: "#/components/schemas/Stats"}}}}
        default: *problem
  /v1/audit:
    get:
      operationId: listEvents
      tags: [Operations]
      summary: Read the journal
      description: "All the filters that are set must match."
      security: [admin: []]
      parameters:
        - *cursor
        - *limit
        - {name: agent, in: query, schema: *text, description: "An agent's id."}
        - {name: actor, in: query, schema: *text, description: "Who made the change: a credential's id or unique name, `agent:ID`, `user:REF`, `rule:NAME`, `local` or `registry`."}
        - &byPerson {name: person, in: query, schema: *text, description: "The verified e-mail address or the subject of someone who signed in. It covers all their logins."}
        - {name: type, in: query, schema: *text, description: "Such as `agent.registered`."}
        - {name: except, in: query, schema: *text, description: "A type to leave out."}
        - {name: from, in: query, schema: {type: integer, minimum: 0}, description: "The lowest `seq`. Numbers have no gaps, and follow the order of commits."}
        - {name: since, in: query, schema: *time, description: "The start of the period."}
        - {name: until, in: query, schema: *time, description: "Its end."}
        - {name: order, in: query, schema: {type: string, enum: [asc, desc]}, description: "The newest first, unless `asc`."}
      responses:
        "200": {description: "A page of events.", content: {application/json: {schema: {$ref: "#/components/schemas/EventList"}}}}
        default: *problem

  /.well-known/jwks.json:
    get: &getJWKS
      operationId: getJWKS
      tags: [Signing keys]
      summary: Get the pending, active and deprecated signing keys
      security: []
      parameters:
        - *held
        - {name: purpose, in: query, schema: *purpose, description: "Only the keys of this purpose."}
      responses:
        "200": {description: "The key set.", headers: *etag, content: {application/json: {schema: {$ref: "#/components/schemas/JWKS"}}}}
        "304": *unchanged
        default: *problem
    options: &preflight
      operationId: preflightJWKS
      tags: [Signing keys]
      summary: Answer a CORS preflight
      security: []
      responses:
        "204": {description: "Any origin may read."}
        default: *problem
  /v1/jwks:
    get: {<<: *getJWKS, operationId: getV1JWKS}
    options: {<<: *preflight, operationId: preflightV1JWKS}
  /v1/keys:
    get:
      operationId: listKeys
      tags: [Signing keys]
      summary: List every signing key there ever was
      security: [reader: []]
      parameters:
        - *cursor
        - *limit
        - {name: purpose, in: query, schema: *anyPurpose, description: "Only the keys of this purpose. By default, all but the log's."}
      responses:
        "200": {description: "The oldest first.", content: {application/json: {schema: {$ref: "#/components/schemas/KeyList"}}}}
        default: *problem
    post:
      operationId: prepareKey
      tags: [Signing keys]
      summary: Replace the spare
      description: "This is how to change algorithm, or move into an HSM."
      security: [admin: []]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/PrepareKey"}}}}
      responses:
        "201": {description: "The new spare.", content: {application/json: {schema: {$ref: "#/components/schemas/KeyChange"}}}}
        default: *problem
  /v1/keys/rotate:
    post:
      operationId: rotateKey
      tags: [Signing keys]
      summary: Activate the spare, and deprecate the active key
      security: [admin: []]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/RotateKey"}}}}
      responses:
        "200": {description: "The newly active key.", content: {application/json: {schema: {$ref: "#/components/schemas/KeyChange"}}}}
        "409": {description: "A cache could still lack the spare, until `retry_at`.", content: *problemBody}
        default: *problem
  /v1/keys/revoke:
    post:
      operationId: revokeKey
      tags: [Signing keys]
      summary: Revoke and replace a signing key
      description: "Its live AIDs are signed again, and agents must fetch their new copy."
      security: [admin: []]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/RevokeKey"}}}}
      responses:
        "200": {description: "The revoked key.", content: {application/json: {schema: {$ref: "#/components/schemas/KeyChange"}}}}
        default: *problem
  /v1/keys/{kid}/retire:
    post:
      operationId: retireKey
      tags: [Signing keys]
      summary: Retire a deprecated key
      security: [admin: []]
      parameters: [*kid]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/RetireKey"}}}}
      responses:
        "200": {description: "The key.", content: {application/json: {schema: {$ref: "#/components/schemas/KeyChange"}}}}
        "409": {description: "It is not deprecated, or is still needed.", content: *problemBody}
        default: *problem

  /v1/agents:
    post:
      operationId: registerAgent
      tags: [Agents]
      summary: Register an agent, and issue its AID
      security: [registrar: []]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Registration"}}}}
      responses:
        "200": {description: "The same request was made before.", content: {application/json: {schema: {$ref: "#/components/schemas/Agent"}}}}
        "201": {description: "The new record.", headers: {Location: {required: true, schema: *text}}, content: {application/json: {schema: {$ref: "#/components/schemas/Agent"}}}}
        "409": {description: "The id or the key is taken.", content: *problemBody}
        default: *problem
    get:
      operationId: listAgents
      tags: [Agents]
      summary: List agents by id
      description: "All the filters that are set must match."
      security: [reader: []]
      parameters:
        - *cursor
        - *limit
        - {name: status, in: query, schema: *agentStatus, description: "The agent's state."}
        - {name: prefix, in: query, schema: *text, description: "The start of the id."}
        - {name: operator, in: query, schema: *text, description: "The whole name: the AID's, or that of the credential that registered it."}
        - {name: registered_by, in: query, schema: *text, description: "A credential's id, or its name if that is unique."}
        - {name: signing_key, in: query, schema: *text, description: "The `kid` that signed the AID."}
        - {name: expires_before, in: query, schema: *time, description: "A bound on the AID's expiry."}
        - {name: unvouched, in: query, schema: *flag, description: "Only agents that a restore could not vouch for."}
        - {name: workload, in: query, schema: *text, description: "With the status `expired` or `revoked`, this also finds the instances that have ended."}
        - {name: rule, in: query, schema: *text, description: "The trust rule that they joined under. It finds ended instances likewise."}
        - &agentSearch {name: search, in: query, schema: *text, description: "A part of the id or of the name, in any case."}
        - &agentCapability {name: capability, in: query, schema: *text, description: "A scope that the agent has, by name or under a wildcard."}
        - {name: count, in: query, schema: *flag, description: "Also count all that match."}
      responses:
        "200": {description: "A page of records.", content: {application/json: {schema: {$ref: "#/components/schemas/AgentList"}}}}
        default: *problem
  /v1/agents/{id}:
    get:
      operationId: getAgent
      tags: [Agents]
      summary: Get an agent's record
      security: *open
      parameters: [*agent]
      responses:
        "200": *record
        "404": *noAgent
        default: *problem
    patch:
      operationId: correctAgent
      tags: [Agents]
      summary: Correct the description and capabilities
      description: "It issues a new AID, and lists the older ones as superseded."
      security: [admin: [], manager: []]
      parameters: [*agent]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Correction"}}}}
      responses:
        "200": *record
        "404": *noAgent
        default: *problem
  /v1/agents/{id}/aid:
    get:
      operationId: getAID
      tags: [Agents]
      summary: Get the AID
      security: *open
      parameters: [*agent]
      responses:
        "200": {description: "Its exact bytes.", content: {application/json: {schema: {$ref: "#/components/schemas/AID"}}}}
        "404": *noAgent
        "410": {description: "Its root is revoked, and it cannot be signed again.", content: *problemBody}
        default: *problem
  /v1/agents/{id}/keys:
    get:
      operationId: listAgentKeys
      tags: [Agents]
      summary: List every key that an agent ever had
      security: *open
      parameters: [*agent, *cursor, *limit]
      responses:
        "200": {description: "The oldest first.", content: {application/json: {schema: {$ref: "#/components/schemas/AgentKeyList"}}}}
        "404": *noAgent
        default: *problem
  /v1/agents/{id}/renew:
    post:
      operationId: renewAgent
      tags: [Agents]
      summary: Issue an AID with new dates
      description: "Once the AID has expired, only an admin or its manager can."
      security: [admin: [], manager: [], assertion: []]
      parameters: [*agent]
      responses:
        "200": *record
        "404": *noAgent
        default: *problem
  /v1/agents/{id}/rotate-key:
    post:
      operationId: rotateAgentKey
      tags: [Agents]
      summary: Replace the agent's key
      description: "The agent signs the bearer assertion with its old key, and names the new one's thumbprint in `new_jkt`. The old key verifies for one more hour."
      security: [admin: [], manager: [], assertion: []]
      parameters: [*agent]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/KeyRotation"}}}}
      responses:
        "200": *record
        "404": *noAgent
        default: *problem
  /v1/agents/{id}/retire:
    post:
      operationId: retireAgent
      tags: [Agents]
      summary: Revoke an agent at its own request
      description: "It must be active. The reason on the list is `retired`."
      security: [assertion: []]
      parameters: [*agent]
      responses:
        "200": {description: "It is revoked, now or before.", content: {application/json: {schema: {$ref: "#/components/schemas/Revoked"}}}}
        default: *problem
  /v1/agents/{id}/suspend:
    post:
      operationId: suspendAgent
      tags: [Agents]
      summary: Distrust an agent until it is reinstated
      security: [admin: [], manager: []]
      parameters: [*agent]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/Reason"}}}}
      responses:
        "200": *record
        "404": *noAgent
        default: *problem
  /v1/agents/{id}/reinstate:
    post:
      operationId: reinstateAgent
      tags: [Agents]
      summary: End a suspension
      security: [admin: [], manager: []]
      parameters: [*agent]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/Reason"}}}}
      responses:
        "200": *record
        "404": *noAgent
        default: *problem

  /v1/revoke:
    post:
      operationId: revoke
      tags: [Revocation]
      summary: Revoke for good
      security: [admin: [], manager: []]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Revoke"}}}}
      responses:
        "200": {description: "It is recorded. A repeat is harmless.", content: {application/json: {schema: {$ref: "#/components/schemas/Revoked"}}}}
        "404": {description: "The agent, key or user is unknown. After a restore, see `lost`.", content: *problemBody}
        "409": &matchesChanged {description: "Other agents match than `expect` stands for, or a name is ambiguous. Nothing was changed.", content: *problemBody}
        default: *problem
  /v1/suspend:
    post:
      operationId: suspendAgents
      tags: [Revocation]
      summary: Suspend every agent that matches
      security: [admin: [], manager: []]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Suspension"}}}}
      responses:
        "200": {description: "It is recorded. A repeat is harmless.", content: {application/json: {schema: {$ref: "#/components/schemas/Suspended"}}}}
        "409": *matchesChanged
        default: *problem
  /v1/revocations:
    get:
      operationId: getRevocations
      tags: [Revocation]
      summary: Get the signed list, or its changes
      security: *open
      parameters: [*since, *held]
      responses:
        "200": {description: "The list or a delta, with gzip if accepted.", headers: *etag, content: {application/json: {schema: {$ref: "#/components/schemas/RevocationList"}}}}
        "304": *unchanged
        default: *problem
  /v1/revocations/stream:
    get:
      operationId: streamRevocations
      tags: [Revocation]
      summary: Follow the list
      security: *open
      parameters:
        - *since
        - {name: Last-Event-ID, in: header, schema: *text, description: "Resumes, in place of `since`."}
      responses:
        "200": {description: "Server-sent events. `id` is the version, and `data` a RevocationList.", content: {text/event-stream: {schema: *text}}}
        default: *problem

  /v1/credentials:
    get:
      operationId: listCredentials
      tags: [Credentials]
      summary: List credentials
      security: [admin: []]
      parameters: [*cursor, *limit]
      responses:
        "200": {description: "A page, without secrets.", content: {application/json: {schema: {$ref: "#/components/schemas/CredentialList"}}}}
        default: *problem
    post:
      operationId: createCredential
      tags: [Credentials]
      summary: Make a credential
      security: [admin: []]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Grant"}}}}
      responses:
        "201": {description: "It has the secret, this once.", content: {application/json: {schema: {$ref: "#/components/schemas/Credential"}}}}
        default: *problem
  /v1/credentials/{id}:
    delete:
      operationId: revokeCredential
      tags: [Credentials]
      summary: Revoke a credential
      description: "The last admin credential that never expires cannot be revoked."
      security: [admin: []]
      parameters:
        - {name: id, in: path, required: true, schema: *text, description: "The credential's id or unique name, and never its secret."}
      responses:
        "200": {description: "The revoked credential.", content: {application/json: {schema: {$ref: "#/components/schemas/Credential"}}}}
        default: *problem
  /v1/console/links:
    post:
      operationId: createConsoleLink
      tags: [Credentials]
      summary: Make a link that signs one browser in as the caller
      security: [reader: []]
      responses:
        "201": {description: "It works once.", content: {application/json: {schema: {$ref: "#/components/schemas/ConsoleLink"}}}}
        default: *problem
