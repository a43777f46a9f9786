//! How a process proves who it is, and how a server learns who has connected.

mod peer_user;
mod tls;

use std::fmt;
use std::path::PathBuf;

use flame_core::{ErrorCode, Result};
use tonic::codegen::http::{HeaderMap, header};

pub(crate) use self::peer_user::is_same_user;
pub(crate) use self::tls::{Acceptor, connect, role_of};
pub use self::tls::{client_builder, trust_roots};

/// Set in an isolated instance: the one address that it can reach, which stands for every other.
pub const RELAY_VARIABLE: &str = "FLAME_RELAY";

/// What a certificate says its holder is, as a URI among its names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Manager,
    Cache,
    Worker,
    Admin,
    Tenant(String),
}

impl Role {
    fn from_uri(uri: &str) -> Option<Self> {
        let tenant = uri
            .strip_prefix("flame://tenant/")
            .filter(|name| flame_core::check_tenant_name(name).is_ok());
        let fixed = [Self::Manager, Self::Cache, Self::Worker, Self::Admin];
        tenant
            .map(|name| Self::Tenant(name.into()))
            .or_else(|| fixed.into_iter().find(|role| role.uri() == uri))
    }

    pub fn uri(&self) -> String {
        match self {
            Self::Tenant(name) => format!("flame://tenant/{name}"),
            other => format!("flame://{other}"),
        }
    }

    pub fn refusal(&self) -> flame_core::Error {
        ErrorCode::PermissionDenied.error(format!(
            "a certificate with the role <{self}> is not accepted on this port"
        ))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Manager => "manager",
            Self::Cache => "cache",
            Self::Worker => "worker",
            Self::Admin => "admin",
            Self::Tenant(_) => "tenant",
        })
    }
}

/// PEM files. They are read for each new connection, so replacing them needs no restart.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct TlsFiles {
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

/// What a client presents, and what it trusts.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    pub key: Option<String>,
    pub tls: TlsFiles,
    /// The cluster has no TLS, so the key may leave this machine without it.
    pub in_the_clear: bool,
    pub relay: Option<String>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("tls", &self.tls)
            .finish_non_exhaustive()
    }
}

impl Credentials {
    /// The same trust, with this key in place of any certificate.
    pub fn with_key(&self, key: &str) -> Self {
        let tls = TlsFiles {
            ca_file: self.tls.ca_file.clone(),
            ..Default::default()
        };
        Self {
            key: Some(key.into()),
            tls,
            ..self.clone()
        }
    }
}

/// How a listener treats those who connect.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Security {
    pub tls: TlsFiles,
    pub allows_anyone: bool,
}

/// The other end of a connection. Each request has it among its extensions.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub role: Option<Role>,
    /// It runs as this server's own OS user, and came over loopback.
    pub is_same_user: bool,
    pub is_on_this_host: bool,
    pub is_encrypted: bool,
    /// The operator has turned authentication off.
    pub is_waved_through: bool,
}

/// The strongest evidence that a request gives of who sent it.
#[derive(Clone, PartialEq, Eq)]
pub enum Proof {
    /// Not yet checked.
    Key(String),
    Certificate(Role),
    /// It runs as the server's own OS user.
    SameUser,
}

impl Peer {
    /// A request that came by no listener of ours is from nobody.
    pub fn of(extensions: &tonic::Extensions) -> Self {
        extensions.get().cloned().unwrap_or_default()
    }

    pub fn proof(&self, headers: &HeaderMap) -> Result<Proof> {
        let refused = |why: &str| ErrorCode::Unauthenticated.error(why);
        if let Some(value) = headers.get(header::AUTHORIZATION) {
            let parts = value.to_str().ok().and_then(|text| text.split_once(' '));
            let key = parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
            return key
                .map(|(_, key)| Proof::Key(key.trim().into()))
                .ok_or_else(|| refused("send `Authorization: Bearer KEY`"));
        }
        // A browser lends its certificate and its user to whatever page asks.
        let is_browser = headers.contains_key(header::ORIGIN) || headers.contains_key("sec-fetch-site");
        match &self.role {
            Some(role) if !is_browser => Ok(Proof::Certificate(role.clone())),
            None if !is_browser && (self.is_same_user || self.is_waved_through) => Ok(Proof::SameUser),
            _ => Err(refused(
                "no credential was presented; set FLAME_API_KEY, or FLAME_CERT_FILE and FLAME_KEY_FILE \
                 (only the cluster's own OS user needs neither, on loopback)",
            )),
        }
    }
}
