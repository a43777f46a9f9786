//! Names, paths and ports as isolated programs see them.

use std::collections::BTreeMap;
use std::ffi::OsString;

/// The executable is a sandbox's first process under one name, and a guest's under the other.
pub const AGENT: &str = "flame-agent";
pub const GUEST: &str = "flame-guest";

pub const HOME: &str = "/flame";
pub const WORK: &str = "/flame/work";
pub const NATIVE_SOCKET: &str = "/run/flame/native.sock";
pub const GRPC_SOCKET: &str = "/run/flame/instance.sock";
pub const RELAY_SOCKET: &str = "/run/flame/relay.sock";
pub const RELAY_PORT: u16 = 7790;
pub const PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// In a microVM's sandbox: the tree that the guest sees, and its kernel.
pub const GUEST_ROOT: &str = "/guest";
pub const IMAGE: &str = "/image";

/// What an isolated program starts with, in place of the worker's own variables.
pub fn variables() -> BTreeMap<OsString, OsString> {
    let fixed = [
        ("PATH", PATH),
        ("HOME", WORK),
        ("FLAME_HOME", HOME),
        ("LANG", "C.UTF-8"),
    ];
    fixed.map(|(name, value)| (name.into(), value.into())).into()
}
