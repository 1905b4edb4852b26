// The peer for tokens: client credentials by private_key_jwt, and an ES256 access token. It keeps each jti in memory alone.
import { generateKeyPairSync } from 'node:crypto';
import { readFileSync } from 'node:fs';
import Provider from 'oidc-provider';

const url = new URL(process.argv[2]);
const key = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({ format: 'jwk' });
const clients = Object.entries(JSON.parse(readFileSync('clients.json'))).map(([id, jwk]) => ({
  client_id: id,
  jwks: { keys: [jwk] },
  token_endpoint_auth_method: 'private_key_jwt',
  id_token_signed_response_alg: 'ES256',
  grant_types: ['client_credentials'],
  response_types: [],
}));

// The assertions are addressed to this URL, which the requests' Host header does not spell out.
new Provider(`${url.origin}/v1/token`, {
  clients,
  jwks: { keys: [key] },
  routes: { token: '/v1/token' },
  ttl: { ClientCredentials: 300 },
  features: {
    clientCredentials: { enabled: true },
    devInteractions: { enabled: false },
    resourceIndicators: { getResourceServerInfo: () => ({ scope: 'repos.get', accessTokenFormat: 'jwt', jwt: { sign: { alg: 'ES256' } } }) },
  },
}).listen(url.port, url.hostname);
