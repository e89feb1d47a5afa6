// npm's oidc-provider on loopback. provider.py starts it, and describes the settings.

import { generateKeyPairSync, X509Certificate } from "node:crypto";
import { appendFileSync, readFileSync } from "node:fs";

import Provider from "oidc-provider";

const settings = JSON.parse(process.argv[2]);
const accounts = () => JSON.parse(readFileSync("accounts.json", "utf8"));
const scopes = ["openid", "offline_access", "read", "write"];

function signingKey(kid, type, options) {
  const { privateKey } = generateKeyPairSync(type, options);
  return { ...privateKey.export({ format: "jwk" }), kid };
}

function client(id, more = {}) {
  return {
    client_id: id,
    client_secret: settings.secret,
    grant_types: ["client_credentials"],
    response_types: [],
    redirect_uris: [],
    ...more,
  };
}

const signsIn = {
  grant_types: ["authorization_code", "refresh_token", "client_credentials"],
  response_types: ["code"],
  redirect_uris: settings.redirect_uris,
  post_logout_redirect_uris: settings.post_logout_redirect_uris,
};

const provider = new Provider(`http://127.0.0.1:${settings.port}`, {
  clients: [
    client("gateway", settings.redirect_uris.length ? signsIn : {}),
    client("public", {
      ...signsIn,
      grant_types: ["authorization_code", "refresh_token"],
      client_secret: undefined,
      token_endpoint_auth_method: "none",
    }),
    client("app"),
    client("poster", { token_endpoint_auth_method: "client_secret_post" }),
    client("bound", { tls_client_certificate_bound_access_tokens: true }),
  ],
  jwks: { keys: [signingKey("rsa", "rsa", { modulusLength: 2048 })] },
  cookies: { keys: [settings.secret] },
  scopes,
  claims: {
    openid: ["sub"],
    email: ["email", "email_verified"],
    profile: ["name", "groups", "realm_access"],
    groups: ["groups"],
  },
  conformIdTokenClaims: false,
  findAccount: (_, sub) =>
    accounts()[sub] && { accountId: sub, claims: () => ({ ...accounts()[sub], sub }) },
  extraTokenClaims: (context) => JSON.parse(context.get("X-Claims") || "{}"),
  ttl: { ClientCredentials: (context) => Number(context.get("X-Lifetime") || 600) },
  features: {
    clientCredentials: { enabled: true },
    dPoP: { enabled: true },
    introspection: { enabled: true, allowedPolicy: () => true },
    revocation: { enabled: true },
    mTLS: {
      enabled: true,
      certificateBoundAccessTokens: true,
      getCertificate: (context) =>
        new X509Certificate(decodeURIComponent(context.get("X-Certificate"))),
    },
    resourceIndicators: {
      enabled: true,
      // "urn:jwt:orders" gives a JWT for the audience "orders", and "urn:opaque:orders" no JWT.
      getResourceServerInfo: (_, resource) => {
        const [, accessTokenFormat, audience] = resource.split(":");
        return { accessTokenFormat, audience, scope: scopes.join(" ") };
      },
    },
  },
  ...settings.configuration,
});

provider.use(async (context, next) => {
  appendFileSync("requests", `${context.path}\n`);
  if (JSON.parse(readFileSync("failing.json", "utf8")).includes(context.path)) {
    context.status = 503;
    return;
  }
  await next();
  for (const member of JSON.parse(readFileSync("omitted.json", "utf8"))) {
    delete context.body?.[member];
  }
  // Its pages would make a browser fetch a font from the internet.
  if (typeof context.body === "string") {
    context.body = context.body.replaceAll(/@import url\(.*?\);/g, "");
  }
});
provider.listen(settings.port, "127.0.0.1");
