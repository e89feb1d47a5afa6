#!/bin/bash
# Usage: client.sh jwt|hawk|signed-url|exchange-crypto URL ID KEY_FILE [JSON_BODY]
# Other users of the machine can see a secret while openssl runs. `countersign sign` hides it.
set -euo pipefail
export LC_ALL=C

scheme=$1 url=$2 id=$3 key_file=$4 body=${5:-}
content_type=application/json now=$(date +%s) method=GET
options=(-H "Content-Type: $content_type")
[ -z "$body" ] || { method=POST; options+=(--data-raw "$body"); }

base64url() { openssl base64 -A | tr '+/' '-_' | tr -d =; }
hmac() { openssl dgst "-$1" -hmac "$(tr -d '\r\n' <"$key_file")" -binary; }
lines() { printf '%s\n' "$@"; }

jwt() {
    local signed
    signed=$(printf '{"alg":"HS512","typ":"JWT"}' | base64url)
    signed+=.$(printf '{"sub":"%s","iat":%d,"exp":%d}' "$id" "$now" $((now + 300)) | base64url)
    options+=(-H "Authorization: Bearer $signed.$(printf %s "$signed" | hmac sha512 | base64url)")
}

hawk() {
    local nonce hash mac
    [[ $url =~ ^(https?)://([^/:]+):?([0-9]*)(.*)$ ]]
    local host=${BASH_REMATCH[2],,} port=${BASH_REMATCH[3]} target=${BASH_REMATCH[4]:-/}
    [ -n "$port" ] || { [[ $url = https:* ]] && port=443 || port=80; }
    nonce=$(openssl rand -hex 8)
    hash=$(lines hawk.1.payload "$content_type" "$body" | openssl dgst -sha256 -binary | openssl base64 -A)
    mac=$(lines hawk.1.header "$now" "$nonce" "$method" "$target" "$host" "$port" "$hash" "" |
        hmac sha256 | openssl base64 -A)
    options+=(-H "Authorization: Hawk id=\"$id\", ts=\"$now\", nonce=\"$nonce\", hash=\"$hash\", mac=\"$mac\"")
}

signed_url() {
    local sorted
    [[ $url = *\?* ]] && url+='&' || url+='?'
    url+=expires=$((now + 3600))
    sorted=$(tr '&+' '\n ' <<<"${url#*\?}" | sort -t = -k 1,1 | paste -sd '&')
    url+="&signature=$(printf %b "${sorted//%/\\x}" | hmac sha256 | base64url)"
}

# With an RSA key. For DSA, openssl writes DER where the scheme wants r and s.
exchange_crypto() {
    local md5 date message_id signature
    md5=$(printf %s "$body" | openssl dgst -md5 -r | cut -c 1-32)
    date=$(date -u '+%a, %d %b %Y %T GMT') message_id=$(openssl rand -hex 16)
    signature=$(printf %s "$(lines "$method" "$md5" "$content_type" "$date" "$message_id")" |
        openssl dgst -sha256 -sign "$key_file" | base64url)
    options+=(-H "Content-MD5: $md5" -H "Date: $date" -H "Message-Id: $message_id")
    options+=(-H "Authorization: exchange-crypto $id:$signature")
}

case $scheme in
jwt) jwt ;;
hawk) hawk ;;
signed-url) signed_url ;;
exchange-crypto) exchange_crypto ;;
*) echo "unknown scheme $scheme" >&2 && exit 2 ;;
esac
curl --silent --show-error --fail-with-body --globoff "${options[@]}" "$url"
