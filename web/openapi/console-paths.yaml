# The console's routes. This goes on where protocol-paths.yaml ends.
  /:
    get: &frontPage
      operationId: showFrontPage
      tags: [Console]
      summary: Show the front page
      security: []
      responses:
        "200": &shown {description: "The page.", content: &html {text/html: {schema: *text}}}
        default: &refused {description: "A page that gives the cause and the remedy.", content: *html}
  /console:
    get:
      <<: *frontPage
      operationId: enterConsole
      summary: Lead to the console
      responses: &redirects
        "303": &redirect {description: "On to the next page, or to sign in.", headers: {Location: {required: true, schema: *text}}}
        default: *refused
  /console/{page}:
    get:
      <<: *frontPage
      operationId: showNoPage
      summary: Say that there is no such page
      parameters: [{name: page, in: path, required: true, schema: *text, description: "Any other path."}]
      responses: {"404": *refused, default: *refused}
  /console/static/{name}:
    get:
      <<: *frontPage
      operationId: getAsset
      summary: Get a style sheet, script or image
      parameters: [{name: name, in: path, required: true, schema: *text, description: "The file."}]
      responses: {"200": {description: "The file.", content: {text/css: {}, text/javascript: {}, image/svg+xml: {}}}, default: *refused}
  /console/sign-in:
    get:
      <<: *frontPage
      operationId: showSignIn
      summary: Show the form to sign in
      parameters: [{name: next, in: query, schema: *text, description: "The page to show afterwards."}]
    post:
      <<: *frontPage
      operationId: signIn
      summary: Start a session
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: {type: object, required: [secret], properties: {secret: {type: string, description: "A credential, or a console link."}, next: *text}}
      responses: *redirects
  /console/login:
    get:
      <<: *frontPage
      operationId: leaveForProvider
      summary: Lead to a rule's provider
      parameters:
        - &loginRule {name: rule, in: query, schema: *text, description: "The rule's name."}
        - {name: next, in: query, schema: *text, description: "The page to show afterwards."}
      responses: *redirects
  /console/callback:
    get:
      <<: *frontPage
      operationId: returnFromProvider
      summary: Start a session with a provider's code
      parameters: [*loginRule, *state, *code, *loginError]
      responses: *redirects
  /console/sign-out:
    post: {<<: *frontPage, operationId: signOut, summary: End the session, responses: *redirects}
  /console/:
    get: &page
      operationId: showOverview
      tags: [Console]
      summary: Show the overview
      security: [session: []]
      parameters: [{name: span, in: query, schema: *text, description: "The chart's period, such as `30d`."}]
      responses: {"200": *shown, "303": *redirect, default: *refused}
  /console/agents:
    get:
      <<: *page
      operationId: showAgents
      summary: Show agents
      parameters: &agentFilters
        - *cursor
        - *agentSearch
        - *agentCapability
        - {name: prefix, in: query, schema: *text, description: "The start of the id."}
        - {name: status, in: query, schema: *agentStatus, description: "The agent's state."}
        - {name: operator, in: query, schema: *text, description: "The whole name."}
        - {name: signing_key, in: query, schema: *text, description: "The `kid` that signed the AID."}
  /console/agents/{id}:
    get: {<<: *page, operationId: showAgent, summary: Show an agent, parameters: [*agent, *cursor]}
  /console/keys:
    get: {<<: *page, operationId: showKeys, summary: Show the signing keys, parameters: [*cursor]}
  /console/revocations:
    get: {<<: *page, operationId: showRevocations, summary: Show revocations, parameters: [*cursor,
      {name: search, in: query, schema: *text, description: "A part of the target, the reason, or the id of a key's agent."},
      {name: kind, in: query, schema: *text, description: "A list's name, or `workloads`."}]}
  /console/audit:
    get:
      <<: *page
      operationId: showAudit
      summary: Show the journal, to an admin
      parameters:
        - *cursor
        - {name: agent, in: query, schema: *text, description: "An agent's id."}
        - {name: actor, in: query, schema: *text, description: "Who made the change."}
        - *byPerson
        - {name: type, in: query, schema: *text, description: "Such as `agent.registered`."}
        - {name: since, in: query, schema: &day {type: string, format: date}, description: "The first day."}
        - {name: until, in: query, schema: *day, description: "The last day."}
  /console/credentials:
    get: &credentialsPage
      <<: *page
      operationId: showCredentials
      summary: Show credentials, to an admin
      parameters:
        - *cursor
        - &part {name: search, in: query, schema: *text, description: "A part of the name or the id."}
        - {name: ended, in: query, schema: *text, description: "With any value, those that were revoked or have expired."}
  /console/people:
    get: {<<: *credentialsPage, operationId: showLogins, summary: "Show people's logins, to an admin"}
  /console/users:
    get: {<<: *page, operationId: showUsers, summary: "Show users, to an admin", parameters: [*cursor, *part]}
  /console/workloads:
    get: {<<: *page, operationId: showWorkloads, summary: Show workloads and their instances, parameters: [*cursor, *part]}
  /console/rules:
    get: {<<: *page, operationId: showTrustRules, summary: "Show trust rules, to an admin", parameters: [*cursor]}
  /console/agents/{id}/suspend:
    get: &confirm {<<: *page, operationId: confirmSuspend, summary: "Show an admin, or the agent's manager, what would happen", parameters: [*agent]}
    post: &act
      <<: *confirm
      operationId: submitSuspend
      summary: Do what the page showed
      requestBody:
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              properties:
                reason: *text
                state: {type: string, description: "From the page. If it has changed since, nothing is done."}
                option: {type: string, description: "The page's checkbox."}
      responses: *redirects
  /console/agents/{id}/reinstate:
    get: {<<: *confirm, operationId: confirmReinstate}
    post: {<<: *act, operationId: submitReinstate}
  /console/agents/{id}/revoke:
    get: {<<: *confirm, operationId: confirmRevokeAgent}
    post: {<<: *act, operationId: submitRevokeAgent}
  /console/keys/{kid}/rotate:
    get: &confirmAsAdmin {<<: *confirm, summary: Show an admin what would happen, operationId: confirmRotateKey, parameters: [*kid]}
    post: {<<: *act, operationId: submitRotateKey, parameters: [*kid]}
  /console/keys/{kid}/revoke:
    get: {<<: *confirmAsAdmin, operationId: confirmRevokeKey}
    post: {<<: *act, operationId: submitRevokeKey, parameters: [*kid]}
  /console/credentials/{id}/revoke:
    get:
      <<: *confirmAsAdmin
      operationId: confirmRevokeCredential
      parameters: &ofCredential [{name: id, in: path, required: true, schema: *text, description: "The credential's id."}]
    post: {<<: *act, operationId: submitRevokeCredential, parameters: *ofCredential}
  /console/rules/{name}/delete:
    get:
      <<: *confirmAsAdmin
      operationId: confirmDeleteTrustRule
      parameters: &ofRule [{name: name, in: path, required: true, schema: *text, description: "The rule's name."}]
    post: {<<: *act, operationId: submitDeleteTrustRule, parameters: *ofRule}
  /console/users/{ref}/revoke:
    get:
      <<: *confirmAsAdmin
      operationId: confirmRevokeUser
      parameters: &ofUser [{name: ref, in: path, required: true, schema: *text, description: "The `user_ref`."}]
    post: {<<: *act, operationId: submitRevokeUser, parameters: *ofUser}
  /console/workloads/{name}/revoke:
    get:
      <<: *confirm
      operationId: confirmRevokeWorkload
      parameters: &ofWorkload [{name: name, in: path, required: true, schema: *text, description: "The workload's name."}]
    post: {<<: *act, operationId: submitRevokeWorkload, parameters: *ofWorkload}
  /console/workloads/{name}/allow:
    get: {<<: *confirmAsAdmin, operationId: confirmAllowWorkload, parameters: *ofWorkload}
    post: {<<: *act, operationId: submitAllowWorkload, parameters: *ofWorkload}
  /console/bulk/suspend:
    get: {<<: *confirm, operationId: confirmSuspendAgents, parameters: *agentFilters}
    post: {<<: *act, operationId: submitSuspendAgents, parameters: *agentFilters}
  /console/bulk/revoke:
    get: {<<: *confirm, operationId: confirmRevokeAgents, parameters: *agentFilters}
    post: {<<: *act, operationId: submitRevokeAgents, parameters: *agentFilters}
