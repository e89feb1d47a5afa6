// Usage: node client.js jwt|hawk|signed-url|exchange-crypto URL ID KEY_FILE [JSON_BODY]

import { createHash, createHmac, randomUUID, sign } from "node:crypto";
import { readFileSync } from "node:fs";

const CONTENT_TYPE = "application/json";
const now = () => Math.floor(Date.now() / 1000);

/** @type {(subject: string, secret: string) => Record<string, string>} */
export function jwt(subject, secret) {
  const signed = [
    { alg: "HS512", typ: "JWT" },
    { sub: subject, iat: now(), exp: now() + 300 },
  ]
    .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
    .join(".");
  const mac = createHmac("sha512", secret).update(signed).digest("base64url");
  return { Authorization: `Bearer ${signed}.${mac}` };
}

/** @type {(id: string, secret: string, method: string, url: URL, body: string) => Record<string, string>} */
export function hawk(id, secret, method, url, body) {
  const [ts, nonce] = [now(), randomUUID()];
  const port = url.port || (url.protocol === "https:" ? 443 : 80);
  const hash = createHash("sha256").update(`hawk.1.payload\n${CONTENT_TYPE}\n${body}\n`).digest("base64");
  const lines = ["hawk.1.header", ts, nonce, method, url.pathname + url.search, url.hostname, port, hash, ""];
  const mac = createHmac("sha256", secret).update(`${lines.join("\n")}\n`).digest("base64");
  return { Authorization: `Hawk id="${id}", ts="${ts}", nonce="${nonce}", hash="${hash}", mac="${mac}"` };
}

/** @type {(secret: string, url: URL) => void} */
export function signUrl(secret, url) {
  url.searchParams.set("expires", String(now() + 3600));
  url.searchParams.sort();
  const signed = [...url.searchParams].map(([name, value]) => `${name}=${value}`).join("&");
  url.searchParams.set("signature", createHmac("sha256", secret).update(signed).digest("base64url"));
}

/** @type {(node: string, pem: string, method: string, body: string) => Record<string, string>} */
export function exchangeCrypto(node, pem, method, body) {
  const headers = {
    "Content-MD5": createHash("md5").update(body).digest("hex"),
    "Content-Type": CONTENT_TYPE,
    Date: new Date().toUTCString(),
    "Message-Id": randomUUID(),
  };
  const signed = Buffer.from([method, ...Object.values(headers)].join("\n"));
  const signature = sign("sha256", signed, { key: pem, dsaEncoding: "ieee-p1363" });
  return { ...headers, Authorization: `exchange-crypto ${node}:${signature.toString("base64url")}` };
}

const [scheme, address, id, keyFile, body = ""] = process.argv.slice(2);
const key = readFileSync(keyFile, "utf8").replace(/[\r\n]+$/, "");
const [url, method] = [new URL(address), body ? "POST" : "GET"];
const headers = { "Content-Type": CONTENT_TYPE };

if (scheme === "jwt") Object.assign(headers, jwt(id, key));
else if (scheme === "hawk") Object.assign(headers, hawk(id, key, method, url, body));
else if (scheme === "signed-url") signUrl(key, url);
else if (scheme === "exchange-crypto") Object.assign(headers, exchangeCrypto(id, key, method, body));
else throw new Error(`unknown scheme ${scheme}`);

const response = await fetch(url, { method, headers, body: body || undefined });
console.log(await response.text());
process.exitCode = response.ok ? 0 : 1;
