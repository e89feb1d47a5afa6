// Drives npm's hawk against a gateway, and prints the status of each attempt.
import Hawk from "hawk";

const url = `${process.argv[2]}/resource?a=1`;
const credentials = JSON.parse(process.argv[3]);
const contentType = "application/json; charset=utf-8";
const payload = '{"é": 1}';

function sign(options = {}) {
  return Hawk.client.header(url, "POST", { credentials, payload, contentType, ...options });
}

async function send({ header, artifacts }, body = payload) {
  const headers = { authorization: header, "content-type": contentType };
  const response = await fetch(url, { method: "POST", headers, body });
  const answer = { headers: Object.fromEntries(response.headers) };
  const options = { payload: await response.text(), required: response.ok };
  // The library throws on a wrong response MAC or time MAC. It cannot read joined challenges.
  const readable = response.ok || answer.headers["www-authenticate"].includes("tsm=");
  const checked = readable && Hawk.client.authenticate(answer, credentials, artifacts, options);
  return { status: response.status, challenge: checked.headers?.["www-authenticate"] };
}

const request = sign({ ext: "data", app: "my-app", dlg: "my-dlg" });
const signed = await send(request);
const stale = await send(sign({ localtimeOffsetMsec: -600_000 }));
const bewit = Hawk.uri.getBewit(url, { credentials, ttlSec: 60, ext: "data" });

console.log(
  JSON.stringify({
    signed: signed.status,
    replayed: (await send(request)).status,
    tampered: (await send(sign(), "{}")).status,
    stale: stale.status,
    clockCorrected: (await send(sign({ timestamp: Number(stale.challenge.ts) }))).status,
    bewit: (await fetch(`${url}&bewit=${bewit}`)).status,
  }),
);
