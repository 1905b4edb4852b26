// Prints Web Bot Auth headers for: KEY_FILE URL [BODY]. With a body, the signature covers the whole request.
import { createHash, createPrivateKey, webcrypto } from "node:crypto";
import { readFileSync } from "node:fs";
import { signatureHeaders } from "web-bot-auth";
import { signerFromJWK } from "web-bot-auth/crypto";

globalThis.crypto ??= webcrypto; // Node 18
const [keyFile, url, body] = process.argv.slice(2);
const headers = { "Signature-Agent": '"https://agent.example"' };
let components;
if (body) {
  headers["Content-Type"] = "text/plain";
  headers["Content-Digest"] = `sha-256=:${createHash("sha256").update(body).digest("base64")}:`;
  components = ["@method", "@target-uri", "content-type", "content-digest", "signature-agent"];
}
const signer = await signerFromJWK(createPrivateKey(readFileSync(keyFile)).export({ format: "jwk" }));
const signed = await signatureHeaders(new Request(url, { method: body ? "POST" : "GET", headers }), signer,
  { created: new Date(), expires: new Date(Date.now() + 300_000), components });
console.log(JSON.stringify({ ...headers, ...signed }));
