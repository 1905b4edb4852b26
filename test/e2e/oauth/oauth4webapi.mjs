// Gets a token with oauth4webapi, calls the service with it twice, and prints what happened.
import { createPrivateKey } from 'node:crypto'
import { readFileSync } from 'node:fs'
import * as oauth from 'oauth4webapi'

const [registry, service, agent, scheme] = process.argv.slice(2)
const plainHTTP = { [oauth.allowInsecureRequests]: true }

const pem = createPrivateKey(readFileSync(`${agent}.pem`))
const ed25519 = pem.asymmetricKeyType === 'ed25519'
const algorithm = ed25519 ? { name: 'Ed25519' } : { name: 'ECDSA', namedCurve: 'P-256' }
const key = await crypto.subtle.importKey('pkcs8', pem.export({ type: 'pkcs8', format: 'der' }), algorithm, false, ['sign'])

const issuer = new URL(registry)
const server = await oauth.processDiscoveryResponse(issuer, await oauth.discoveryRequest(issuer, { algorithm: 'oauth2', ...plainHTTP }))
const client = { client_id: agent }
const options = { ...plainHTTP }
if (scheme === 'dpop') {
  options.DPoP = oauth.DPoP(client, await oauth.generateKeyPair(ed25519 ? 'Ed25519' : 'ES256'))
}

async function grant(scope) {
  const response = await oauth.clientCredentialsGrantRequest(server, client, oauth.PrivateKeyJwt(key), { resource: service, scope }, options)
  return oauth.processClientCredentialsResponse(server, client, response)
}

function call(token) {
  return oauth.protectedResourceRequest(token, 'GET', new URL(`${service}/once?a=b`), undefined, undefined, options).then(
    (response) => response.text(),
    (error) => {
      if (!(error instanceof oauth.WWWAuthenticateChallengeError)) throw error
      return error.cause[0].parameters.error_description
    },
  )
}

const { access_token: token, token_type: type } = await grant('read')
const refusal = await grant('admin').catch((error) => error.error)
console.log(JSON.stringify({ token, story: [type, await call(token), await call(token), refusal].join(' ') }))
