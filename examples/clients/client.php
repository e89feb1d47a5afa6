<?php

// Usage: php client.php jwt|hawk|signed-url|exchange-crypto URL ID KEY_FILE [JSON_BODY]

declare(strict_types=1);

const CONTENT_TYPE = 'application/json';

function base64url(string $data): string
{
    return rtrim(strtr(base64_encode($data), '+/', '-_'), '=');
}

/** @return array<string, string> */
function jwt(string $subject, string $secret): array
{
    $parts = [['alg' => 'HS512', 'typ' => 'JWT'], ['sub' => $subject, 'iat' => time(), 'exp' => time() + 300]];
    $signed = implode('.', array_map(fn (array $part): string => base64url(json_encode($part)), $parts));
    return ['Authorization' => "Bearer $signed." . base64url(hash_hmac('sha512', $signed, $secret, true))];
}

/** @return array<string, string> */
function hawk(string $id, string $secret, string $method, string $url, string $body): array
{
    $parts = parse_url($url);
    $target = ($parts['path'] ?? '/') . (isset($parts['query']) ? "?{$parts['query']}" : '');
    $port = $parts['port'] ?? ($parts['scheme'] === 'https' ? 443 : 80);
    [$ts, $nonce] = [time(), bin2hex(random_bytes(8))];
    $hash = base64_encode(hash('sha256', "hawk.1.payload\n" . CONTENT_TYPE . "\n$body\n", true));
    $lines = ['hawk.1.header', $ts, $nonce, $method, $target, strtolower($parts['host']), $port, $hash, ''];
    $mac = base64_encode(hash_hmac('sha256', implode("\n", $lines) . "\n", $secret, true));
    return ['Authorization' => "Hawk id=\"$id\", ts=\"$ts\", nonce=\"$nonce\", hash=\"$hash\", mac=\"$mac\""];
}

function signedUrl(string $secret, string $url): string
{
    $url .= (str_contains($url, '?') ? '&' : '?') . 'expires=' . (time() + 3600);
    // Not parse_str, which renames some parameters.
    $pairs = array_map(
        fn (string $pair): array => array_map('urldecode', explode('=', $pair, 2)),
        explode('&', parse_url($url, PHP_URL_QUERY)),
    );
    usort($pairs, fn (array $one, array $other): int => strcmp($one[0], $other[0]));
    $signed = implode('&', array_map(fn (array $pair): string => implode('=', $pair), $pairs));
    return "$url&signature=" . base64url(hash_hmac('sha256', $signed, $secret, true));
}

/** @return array<string, string> */
function exchangeCrypto(string $node, string $pem, string $method, string $body): array
{
    $headers = [
        'Content-MD5' => md5($body),
        'Content-Type' => CONTENT_TYPE,
        'Date' => gmdate('D, d M Y H:i:s \G\M\T'),
        'Message-Id' => bin2hex(random_bytes(16)),
    ];
    $key = openssl_pkey_get_private($pem);
    openssl_sign(implode("\n", [$method, ...array_values($headers)]), $signature, $key, 'sha256');
    if ($q = openssl_pkey_get_details($key)['dsa']['q'] ?? null) {
        // OpenSSL writes DER. The scheme wants r and s, each as wide as q.
        $numbers = [substr($signature, 4, ord($signature[3])), substr($signature, 6 + ord($signature[3]))];
        $fixed = fn (string $number): string => str_pad(ltrim($number, "\0"), strlen($q), "\0", STR_PAD_LEFT);
        $signature = implode('', array_map($fixed, $numbers));
    }
    return $headers + ['Authorization' => "exchange-crypto $node:" . base64url($signature)];
}

[, $scheme, $url, $id, $keyFile, $body] = $argv + [5 => ''];
[$key, $method] = [rtrim(file_get_contents($keyFile), "\r\n"), $body === '' ? 'GET' : 'POST'];
$headers = ['Content-Type' => CONTENT_TYPE] + match ($scheme) {
    'jwt' => jwt($id, $key),
    'hawk' => hawk($id, $key, $method, $url, $body),
    'signed-url' => [],
    'exchange-crypto' => exchangeCrypto($id, $key, $method, $body),
};
$lines = array_map(fn (string $name, string $value): string => "$name: $value", array_keys($headers), $headers);
$context = stream_context_create(['http' => ['method' => $method, 'header' => $lines, 'content' => $body]]);
$answer = file_get_contents($scheme === 'signed-url' ? signedUrl($key, $url) : $url, false, $context);
echo $answer, "\n";
exit($answer === false ? 1 : 0);
