# Keeps the signing keys on a SoftHSM token that the replicas share, for trials:
#   docker compose -f compose.yaml -f softhsm.yaml up --build -d
x-token: &token
  build: {context: ../.., dockerfile: deploy/Dockerfile, target: softhsm}
  volumes: ["tokens:/var/lib/tokens"]

x-token-replica: &replica
  <<: *token
  environment:
    REGISTRY_SIGNER: pkcs11
    REGISTRY_PKCS11_MODULE: /usr/lib/softhsm/libsofthsm2.so
    REGISTRY_PKCS11_TOKEN: agentroot
    REGISTRY_PKCS11_PIN_FILE: /run/secrets/pin
  secrets: [pin]
  depends_on:
    token: {condition: service_completed_successfully}
  # Each start tries a wrong PIN once.
  restart: on-failure:2

services:
  token:
    <<: *token
    entrypoint: [sh, -ec]
    command:
      - |
        [ -n "$$(ls /var/lib/tokens)" ] ||
          softhsm2-util --init-token --free --label agentroot --pin "$$(cat /run/secrets/pin)" --so-pin "$$(cat /run/secrets/so-pin)"
    secrets: [pin, so-pin]
  replica-1: *replica
  replica-2: *replica

volumes: {tokens: {}}

secrets:
  pin: {file: secrets/pin}
  so-pin: {file: secrets/so-pin}
