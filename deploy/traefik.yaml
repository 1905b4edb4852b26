# A service that only agents with a good token may call. Change the name, addresses and scope.
# For Traefik's file provider: traefik --entryPoints.websecure.address=:443 --providers.file.filename=traefik.yaml
# Start the registry with --trusted-proxy and Traefik's address, or tokens bound by DPoP are refused.
# Traefik cannot answer with a fixed text. For stock MCP clients, route /.well-known/oauth-protected-resource
# to a server that has the document in the Caddyfile (RFC 9728).
http:
  routers:
    tools:
      rule: Host(`tools.example.com`)
      tls: {}
      middlewares: [agentroot-before, agentroot, agentroot-after]
      service: tools

  middlewares:
    agentroot-before:
      headers:
        customRequestHeaders:
          # A reader's credential, if the registry has --private-reads.
          X-Registry-Credential: '{{ env "GATEWAY_CREDENTIAL" }}'
    agentroot:
      forwardAuth:
        # The registry, or a guard: that needs no round trip to the registry, and goes on while it is away.
        address: http://127.0.0.1:8420/v1/authz?audience=https://tools.example.com&scope=tools:call
        # Traefik must describe the request itself: DPoP and a guard's policy go by X-Forwarded-*.
        trustForwardHeader: false
        # Also removes the client's own. CGI and its heirs read X_Agent_Id and X.Agent.Id as X-Agent-Id.
        authResponseHeadersRegex: (?i)^x[-_.]agent[-_.]
        maxResponseBodySize: 1048576
    agentroot-after:
      headers:
        customRequestHeaders: # an empty value removes the header
          X-Registry-Credential: ""
          # After an upgrade to HTTP/2, the connection would carry requests that nobody checks. This stops WebSockets too.
          Upgrade: ""

  services:
    tools:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8080
        serversTransport: no-reuse

  serversTransports:
    # On a reused connection, a service that leaves a body unread may take it for a request that nobody has checked.
    no-reuse: {maxIdleConnsPerHost: -1}

tls:
  certificates:
    - {certFile: /etc/traefik/tls/tools.crt, keyFile: /etc/traefik/tls/tools.key}
