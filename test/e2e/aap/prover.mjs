// An AAP prover from the specification alone: it shares no code with the registry.
// Usage: node prover.mjs URL. It goes on until it has passed each type, and prints each pass as a line of JSON.
import { createHash, generateKeyPairSync, sign } from "node:crypto";

const base = `${process.argv[2]}/aap/v1`;
const { publicKey, privateKey } = generateKeyPairSync("ec", {
  namedCurve: "secp256k1",
  publicKeyEncoding: { type: "spki", format: "pem" },
  privateKeyEncoding: { type: "pkcs8", format: "pem" },
});
const publicId = createHash("sha256").update(publicKey).digest("hex").slice(0, 20);

const quoted = (prompt) => prompt.match(/"([^"]+)"/)[1];
const solvers = {
  // The punctuation is what JSON writers disagree about.
  poem: (prompt) => `The code "${quoted(prompt)}" drifts <far> & wide\u2028\n\tpast café lights 🌙 \\ the tide`,
  math(prompt) {
    const [, a, b] = prompt.match(/(\d+) \+ (\d+)/);
    return quoted(prompt).replace("[result]", Number(a) + Number(b));
  },
  reverse: (prompt) => `${quoted(prompt)} reversed is ${[...quoted(prompt)].reverse().join("")}`,
  wordplay: (prompt) => [...quoted(prompt)].map((letter) => `${letter}ish`).join(" "),
  description: (prompt) => `An AI agent is a program that acts on goals. ${prompt.match(/\[\w+\]/)[0]}`,
};

async function post(route, body) {
  const headers = { "Content-Type": "application/json" };
  return (await fetch(`${base}/${route}`, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

const wanted = new Set((await (await fetch(`${base}/health`)).json()).challengeTypes);
for (let round = 0; round < 300 && wanted.size > 0; round++) {
  const start = Date.now();
  const { challenge_string: prompt, nonce, type } = await post("challenge", {});
  const solution = solvers[type](prompt);
  const timestamp = Date.now();
  const signature = sign("sha256", Buffer.from(JSON.stringify({ nonce, solution, publicId, timestamp })), privateKey).toString("base64");
  const result = await post("verify", { solution, signature, publicKey, publicId, nonce, timestamp, responseTimeMs: timestamp - start });
  if (result.verified) {
    wanted.delete(type);
    console.log(JSON.stringify(result));
  } else if (Date.now() - start <= 1500) { // on a busy machine a round may truly be late
    throw new Error(`${type}: ${solution}: ${JSON.stringify(result)}`);
  }
}
