//! rustls, set up from PEM files.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use crate::sync::lock;
use flame_core::{Error, ErrorCode, Result};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, ServerConfig,
    SignatureScheme, WantsVerifier,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::{Role, TlsFiles};
use crate::text::read_text;

#[allow(
    deprecated,
    reason = "the alternative, aws-lc, adds minutes to every clean build"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn invalid(error: impl std::fmt::Display) -> Error {
    ErrorCode::InvalidConfig.error(format!("cannot set up TLS: {error}"))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect();
    found
        .ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| invalid(format!("{} holds no PEM certificate", path.display())))
}

fn identity(files: &TlsFiles) -> Result<Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>> {
    match (&files.cert_file, &files.key_file) {
        (None, None) => Ok(None),
        (Some(certificate), Some(key)) => {
            let private = PrivateKeyDer::from_pem_slice(read_text(key)?.as_bytes());
            let private =
                private.map_err(|_| invalid(format!("{} holds no PEM private key", key.display())))?;
            Ok(Some((certificates(certificate)?, private)))
        }
        _ => Err(invalid(
            "a certificate and its key go together, and only one is set",
        )),
    }
}

/// Those in the file, else the public ones.
pub fn trust_roots(ca_file: Option<&Path>) -> Result<RootCertStore> {
    let Some(path) = ca_file else {
        return Ok(webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect());
    };
    let mut roots = RootCertStore::empty();
    for root in certificates(path)? {
        roots.add(root).map_err(invalid)?;
    }
    Ok(roots)
}

pub fn client_builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(invalid)
}

/// It must have been verified first.
pub(crate) fn role_of(certificate: &CertificateDer<'_>) -> Option<Role> {
    webpki::EndEntityCert::try_from(certificate)
        .ok()?
        .valid_uri_names()
        .find_map(Role::from_uri)
}

pub(crate) async fn connect(
    socket: TcpStream,
    host: &str,
    files: &TlsFiles,
    expected: Role,
) -> io::Result<client::TlsStream<TcpStream>> {
    let config = || {
        let roots = trust_roots(files.ca_file.as_deref())?;
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
            .build()
            .map_err(invalid)?;
        let builder = client_builder()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(NameOrRole { usual, expected }));
        let mut config = match identity(files)? {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(invalid)?,
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".into()];
        Result::<_>::Ok(Arc::new(config))
    };
    let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
    TlsConnector::from(config().map_err(io::Error::other)?)
        .connect(name, socket)
        .await
}

/// A server is who we want if its certificate has the role, or has none and names the host. Machines
/// that come and go, such as pods, cannot know their addresses when the certificate is made.
#[derive(Debug)]
struct NameOrRole {
    usual: Arc<WebPkiServerVerifier>,
    expected: Role,
}

impl ServerCertVerifier for NameOrRole {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        // The chain is checked before the name, so an error about the name means that the chain holds.
        let by_name = match self
            .usual
            .verify_server_cert(certificate, intermediates, name, ocsp, now)
        {
            named @ (Ok(_)
            | Err(rustls::Error::InvalidCertificate(
                NotValidForName | NotValidForNameContext { .. },
            ))) => named,
            Err(untrusted) => return Err(untrusted),
        };
        match role_of(certificate) {
            None => by_name,
            Some(role) if role == self.expected || role == Role::Manager => {
                Ok(ServerCertVerified::assertion())
            }
            Some(role) => Err(rustls::Error::General(format!(
                "the server's certificate has the role <{role}>, not <{}>",
                self.expected
            ))),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

type Contents = [Option<Vec<u8>>; 3];

/// Takes up changed files at the next connection. While they are half replaced, the last good ones serve.
pub(crate) struct Acceptor {
    files: TlsFiles,
    current: Mutex<(Contents, Arc<ServerConfig>)>,
}

impl Acceptor {
    pub fn new(files: &TlsFiles) -> Result<Self> {
        Ok(Self {
            current: Mutex::new((contents(files), server_config(files)?)),
            files: files.clone(),
        })
    }

    pub async fn accept(&self, socket: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        TlsAcceptor::from(self.config()).accept(socket).await
    }

    fn config(&self) -> Arc<ServerConfig> {
        let now = contents(&self.files);
        let mut current = lock(&self.current);
        if current.0 != now {
            current.0 = now;
            match server_config(&self.files) {
                Ok(config) => current.1 = config,
                Err(error) => tracing::warn!("{error}; the earlier certificates stay in use"),
            }
        }
        current.1.clone()
    }
}

fn contents(files: &TlsFiles) -> Contents {
    [&files.ca_file, &files.cert_file, &files.key_file].map(|path| std::fs::read(path.as_ref()?).ok())
}

fn server_config(files: &TlsFiles) -> Result<Arc<ServerConfig>> {
    let (chain, key) = identity(files)?.ok_or_else(|| {
        invalid(
            "the endpoint asks for it, and tls.cert_file and tls.key_file are not set; `flmadm certs init` \
             makes them",
        )
    })?;
    let clients = match &files.ca_file {
        Some(path) => {
            let verifier =
                WebPkiClientVerifier::builder_with_provider(trust_roots(Some(path))?.into(), provider());
            verifier.allow_unauthenticated().build().map_err(invalid)?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(invalid)?;
    let mut config = builder
        .with_client_cert_verifier(clients)
        .with_single_cert(chain, key)
        .map_err(invalid)?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config))
}
