// Verifies a token with jose from the metadata's jwks_uri, and then in three ways that must fail.
import { createRemoteJWKSet, jwtVerify } from 'jose'

const [issuer, audience, token] = process.argv.slice(2)

const metadata = await (await fetch(`${issuer}/.well-known/oauth-authorization-server`)).json()
const keys = createRemoteJWKSet(new URL(metadata.jwks_uri), { timeoutDuration: 60_000 })
const verify = (jwt, options) => jwtVerify(jwt, keys, { issuer, audience, typ: 'aip+jwt', ...options })

const { payload } = await verify(token)
const altered = token.split('.').with(1, Buffer.from(JSON.stringify({ ...payload, sub: 'other' })).toString('base64url')).join('.')
const outcomes = await Promise.allSettled([
  verify(altered),
  verify(token, { audience: 'https://other.example.com' }),
  verify(token, { currentDate: new Date(payload.expires_at) }),
])
console.log(payload.sub, payload.scope, ...outcomes.map((outcome) => outcome.reason?.code))
