-- Times are Unix seconds.

CREATE TABLE countersign_format (version BIGINT NOT NULL);
INSERT INTO countersign_format VALUES (0);

CREATE TABLE counters (name TEXT PRIMARY KEY, value BIGINT NOT NULL);

-- What all gateways on one store must agree on, such as the CA.
CREATE TABLE shared_values (name TEXT PRIMARY KEY, value BLOB NOT NULL, expires_at BIGINT);

-- The contents of pastes and files, by their id.
CREATE TABLE chunks (
    content TEXT NOT NULL,
    start BIGINT NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (content, start)
);

CREATE TABLE pastes (
    id TEXT PRIMARY KEY,
    owner TEXT,
    mime_type TEXT NOT NULL,
    size BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    accessed_at BIGINT NOT NULL,
    expires_at BIGINT,
    burn BIGINT NOT NULL,
    password TEXT
);
CREATE INDEX pastes_by_expiry ON pastes (expires_at, accessed_at);

CREATE TABLE paste_digests (digest TEXT PRIMARY KEY, count BIGINT NOT NULL, first_at BIGINT NOT NULL);
CREATE INDEX paste_digests_by_age ON paste_digests (first_at);

CREATE TABLE certificates (
    serial TEXT PRIMARY KEY,
    fingerprint TEXT NOT NULL UNIQUE,
    common_name TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    revoked_at BIGINT,
    -- Who asked for it: as source:subject, and as shown to users.
    owner TEXT,
    issued_to TEXT
);
CREATE INDEX certificates_by_owner ON certificates (owner);

CREATE TABLE files (
    id TEXT PRIMARY KEY,
    sequence BIGINT UNIQUE,
    source TEXT NOT NULL,
    subject TEXT NOT NULL,
    sha256 TEXT NOT NULL,
    md5 TEXT NOT NULL,
    size BIGINT NOT NULL,
    content_type TEXT NOT NULL,
    received_at BIGINT NOT NULL,
    -- The nodes that relayed it here.
    via TEXT NOT NULL,
    UNIQUE (source, subject, sha256)
);
CREATE INDEX files_by_sender ON files (subject, sequence);

CREATE TABLE outbox (
    file TEXT NOT NULL,
    peer TEXT NOT NULL,
    attempts BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    PRIMARY KEY (file, peer)
);
CREATE INDEX outbox_by_turn ON outbox (peer, due_at);
