//! TLS to a PostgreSQL server whose certificate must come from given authorities.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs, io};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{
    VerifierBuilderError, WebPkiServerVerifier, verify_server_cert_signed_by_trust_anchor,
    verify_server_name,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use sqlx::postgres::PgConnectOptions;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::parameters::{MALFORMED, Parameters, SslMode};
use crate::http::tls::{StandIns, Trust, identity};

/// The protocol's SSLRequest message: its length, and the code 1234 5679.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

#[derive(Clone)]
pub struct Tls {
    host: String,
    pub port: u16,
    name: ServerName<'static>,
    checks_name: bool,
    roots: Pem,
    revocations: Option<Pem>,
    /// The client's certificate and key.
    identity: Option<(Pem, Pem)>,
}

/// A parameter's value: a file's path or, as sqlx allows, the PEM text itself.
#[derive(Clone)]
pub struct Pem {
    parameter: &'static str,
    value: String,
}

#[derive(Debug)]
struct Verifier {
    roots: Arc<RootCertStore>,
    /// Present if there are revocation lists, which webpki cannot check for a stand-in.
    with_lists: Option<Arc<WebPkiServerVerifier>>,
    /// Checks only the handshake's signature, with the key of a certificate of any version.
    signatures: Arc<Trust>,
    /// A server may present one of these itself, which webpki refuses if it is marked as a CA.
    self_signed: Vec<CertificateDer<'static>>,
    checks_name: bool,
}

impl Tls {
    pub fn new(
        server: &PgConnectOptions,
        parameters: &Parameters,
        roots: Pem,
        mode: SslMode,
    ) -> Result<Self, String> {
        let host = server.get_host().trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(|_| MALFORMED)?;
        let address = parameters.get("hostaddr").filter(|text| text.parse::<IpAddr>().is_ok());
        let identity = match ["sslcert", "sslkey"].map(|name| Pem::given(parameters, name)) {
            [Some(certificate), Some(key)] => Some((certificate, key)),
            [None, None] => None,
            _ => return Err("give `sslcert` and `sslkey` together".into()),
        };
        let tls = Self {
            host: address.unwrap_or(host).to_owned(),
            port: server.get_port(),
            name,
            checks_name: mode == SslMode::VerifyFull,
            roots,
            revocations: Pem::given_or_default(parameters, "sslcrl", "root.crl"),
            identity,
        };
        tls.config()?;
        Ok(tls)
    }

    /// Reads the files anew, so that renewed certificates need no restart.
    pub async fn connect(&self) -> io::Result<TlsStream<TcpStream>> {
        let this = self.clone();
        let config =
            tokio::task::spawn_blocking(move || this.config()).await?.map_err(io::Error::other)?;
        let mut socket = TcpStream::connect((self.host.as_str(), self.port)).await?;
        socket.set_nodelay(true)?;
        socket.write_all(&SSL_REQUEST).await?;
        if socket.read_u8().await? != b'S' {
            return Err(io::Error::other("the server does not support TLS"));
        }
        TlsConnector::from(Arc::new(config)).connect(self.name.clone(), socket).await
    }

    fn config(&self) -> Result<ClientConfig, String> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let certificates: Vec<CertificateDer> = self.roots.read()?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.clone());
        let revocations: Vec<CertificateRevocationListDer> =
            self.revocations.as_ref().map_or(Ok(Vec::new()), Pem::read)?;
        let (roots, has_lists) = (Arc::new(roots), !revocations.is_empty());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone())
            .with_crls(revocations)
            .enforce_revocation_expiration()
            .build()
            .map_err(|error| match error {
                VerifierBuilderError::InvalidCrl(_) => {
                    format!("`sslcrl` must be a version 2 list with a CRL number: {error}")
                }
                _ => format!("cannot use `sslrootcert`: {error}"),
            })?;
        let verifier = Verifier {
            roots,
            with_lists: has_lists.then_some(chains),
            signatures: Trust::anyone(),
            self_signed: certificates,
            checks_name: self.checks_name,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some((certificate, key)) = &self.identity else {
            return Ok(builder.with_no_client_auth());
        };
        let own = identity(certificate.read()?, key.read::<PrivateKeyDer>()?.remove(0))
            .map_err(|error| format!("cannot use `sslcert` and `sslkey`: {error}"))?;
        Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))))
    }
}

impl Pem {
    /// Where the parameter is not given, libpq uses `file` in `~/.postgresql` if it exists.
    pub fn given_or_default(
        parameters: &Parameters,
        parameter: &'static str,
        file: &str,
    ) -> Option<Self> {
        Self::given(parameters, parameter).or_else(|| {
            let path: PathBuf = env::home_dir()?.join(".postgresql").join(file);
            path.exists().then(|| Self { parameter, value: path.to_string_lossy().into_owned() })
        })
    }

    fn given(parameters: &Parameters, parameter: &'static str) -> Option<Self> {
        parameters.get(parameter).map(|value| Self { parameter, value: value.to_owned() })
    }

    /// Reads the PEM items, and fails if there is none.
    fn read<T: PemObject>(&self) -> Result<Vec<T>, String> {
        let Self { parameter, value } = self;
        let text = if value.contains("-----BEGIN") {
            value.clone().into_bytes()
        } else {
            fs::read(value).map_err(|error| format!("cannot read `{parameter}`: {error}"))?
        };
        let items = T::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>().ok();
        items
            .filter(|items| !items.is_empty())
            .ok_or_else(|| format!("`{parameter}` holds no PEM of the right kind"))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        let is_root = self.self_signed.iter().any(|root| root == certificate)
            && x509_parser::parse_x509_certificate(certificate).is_ok_and(|(_, parsed)| {
                parsed.subject() == parsed.issuer() && parsed.validity().is_valid()
            });
        let outcome = if let Some(chains) = &self.with_lists {
            chains.verify_server_cert(certificate, intermediates, name, ocsp, now).map(drop)
        } else {
            let shown = StandIns::new(certificate, intermediates);
            let leaf = ParsedCertificate::try_from(&shown.leaf)?;
            if !is_root {
                shown.verify(|algorithms| {
                    verify_server_cert_signed_by_trust_anchor(
                        &leaf,
                        &self.roots,
                        &shown.intermediates,
                        now,
                        algorithms,
                    )
                })?;
            }
            verify_server_name(&leaf, name)
        };
        match outcome {
            // The name is checked last, so the chain is good.
            Err(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }))
                if !self.checks_name => {}
            other => other?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signatures.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signatures.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.signatures.supported_verify_schemes()
    }
}
