//! The cluster's own certificate authority.

use std::path::Path;

use flame_core::{Error, ErrorCode, Result};
use flame_wire::security::Role;
use flame_wire::text::read_text;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PublicKeyData, SanType, SignatureAlgorithm,
};
use time::{Duration, OffsetDateTime};

/// Every authority has this name, so its key is all that signing needs.
const NAME: &str = "Flame authority";
const AUTHORITY_DAYS: u32 = 3650;
pub const DEFAULT_DAYS: u32 = 365;

pub struct Authority(Issuer<'static, KeyPair>);

/// A new P-256 key.
pub struct NewKeyPair {
    pub private_pem: String,
    pub public: Vec<u8>,
}

struct PublicKey<'a>(&'a [u8]);

impl PublicKeyData for PublicKey<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P256_SHA256
    }
}

fn failed(error: rcgen::Error) -> Error {
    ErrorCode::InvalidArgument.error(format!("cannot make the certificate: {error}"))
}

fn parameters(name: &str, hosts: &[String], days: u32) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(hosts).map_err(failed)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    // A little in the past, for machines whose clocks are behind.
    parameters.not_before = OffsetDateTime::now_utc() - Duration::hours(1);
    parameters.not_after = OffsetDateTime::now_utc() + Duration::days(days.min(AUTHORITY_DAYS).into());
    Ok(parameters)
}

fn own_parameters() -> Result<CertificateParams> {
    let mut own = parameters(NAME, &[], AUTHORITY_DAYS)?;
    own.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    own.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(own)
}

impl NewKeyPair {
    pub fn generate() -> Result<Self> {
        let pair = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(failed)?;
        Ok(Self {
            private_pem: pair.serialize_pem(),
            public: pair.der_bytes().into(),
        })
    }
}

impl Authority {
    /// A new authority's certificate and key, as PEM.
    pub fn generate() -> Result<(String, String)> {
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(failed)?;
        Ok((
            own_parameters()?.self_signed(&key).map_err(failed)?.pem(),
            key.serialize_pem(),
        ))
    }

    pub fn open(key_file: &Path) -> Result<Self> {
        let key = KeyPair::from_pem(&read_text(key_file)?).map_err(|_| {
            ErrorCode::InvalidConfig.error(format!(
                "{} is not a key that `flmadm certs init` made",
                key_file.display()
            ))
        })?;
        Ok(Self(Issuer::new(own_parameters()?, key)))
    }

    /// Returns PEM. Only a manager's or a cache's certificate can serve.
    pub fn issue(
        &self,
        role: &Role,
        name: &str,
        hosts: &[String],
        days: u32,
        public_key: &[u8],
    ) -> Result<String> {
        if public_key.len() != 65 || name.len() > 253 {
            return Err(ErrorCode::InvalidArgument
                .error("a certificate takes a P-256 key, and a name of at most 253 bytes"));
        }
        let mut certificate = parameters(name, hosts, days)?;
        certificate
            .subject_alt_names
            .push(SanType::URI(role.uri().try_into().map_err(failed)?));
        certificate.use_authority_key_identifier_extension = true;
        certificate.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        certificate.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if matches!(role, Role::Manager | Role::Cache) {
            certificate
                .extended_key_usages
                .push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        Ok(certificate
            .signed_by(&PublicKey(public_key), &self.0)
            .map_err(failed)?
            .pem())
    }
}
