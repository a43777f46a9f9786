//! Which OS user holds the other end of a loopback connection.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const ESTABLISHED: u8 = 1;

pub(crate) fn is_same_user(local: SocketAddr, remote: SocketAddr) -> bool {
    let plain = |at: SocketAddr| SocketAddr::new(at.ip().to_canonical(), at.port());
    let local = plain(local);
    let remote = plain(remote);
    local.ip().is_loopback()
        && remote.ip().is_loopback()
        && ask_kernel(remote, local).or_else(|| read_table(remote, local))
            == Some(nix::unistd::geteuid().as_raw())
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

/// One `inet_diag_req_v2`, as sock_diag(7) lays it out.
fn ask_kernel(own: SocketAddr, other: SocketAddr) -> Option<u32> {
    let link = socket(
        AddressFamily::Netlink,
        SockType::Datagram,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkSockDiag,
    )
    .ok()?;
    let mut request = [0; 72];
    let mut put = |at: usize, bytes: &[u8]| request[at..at + bytes.len()].copy_from_slice(bytes);
    put(0, &72u32.to_ne_bytes());
    put(4, &SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    put(6, &(nix::libc::NLM_F_REQUEST as u16).to_ne_bytes());
    let family = if own.is_ipv4() {
        nix::libc::AF_INET
    } else {
        nix::libc::AF_INET6
    };
    put(16, &[family as u8, nix::libc::IPPROTO_TCP as u8]);
    put(20, &u32::MAX.to_ne_bytes());
    put(24, &own.port().to_be_bytes());
    put(26, &other.port().to_be_bytes());
    put(28, &octets(own.ip()));
    put(44, &octets(other.ip()));
    put(64, &[0xff; 8]);
    send(link.as_raw_fd(), &request, MsgFlags::empty()).ok()?;

    let mut reply = [0; 512];
    let length = recv(link.as_raw_fd(), &mut reply, MsgFlags::MSG_DONTWAIT).ok()?;
    let word = |at: usize| u32::from_ne_bytes([reply[at], reply[at + 1], reply[at + 2], reply[at + 3]]);
    // A socket that its process has closed reads as root's, and has no inode.
    let is_open = length >= 88
        && reply[4..6] == SOCK_DIAG_BY_FAMILY.to_ne_bytes()
        && reply[17] == ESTABLISHED
        && word(84) != 0;
    is_open.then(|| word(80))
}

/// Slower, for kernels without sock_diag.
fn read_table(own: SocketAddr, other: SocketAddr) -> Option<u32> {
    let written = |at: SocketAddr| {
        let words: String = octets(at.ip())
            .as_chunks()
            .0
            .iter()
            .map(|four| format!("{:08X}", u32::from_ne_bytes(*four)))
            .collect();
        format!("{words}:{:04X}", at.port())
    };
    let table = std::fs::read_to_string(if own.is_ipv4() {
        "/proc/net/tcp"
    } else {
        "/proc/net/tcp6"
    })
    .ok()?;
    let own = written(own);
    let other = written(other);
    table
        .lines()
        .find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, from, to, "01", _, _, _, user, _, inode, ..]
                if from == own && to == other && inode != "0" =>
            {
                user.parse().ok()
            }
            _ => None,
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_connection_has_its_user_and_a_closed_one_has_none() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let local = listener.local_addr().unwrap();
        let client = std::net::TcpStream::connect(local).unwrap();
        let (_accepted, remote) = listener.accept().unwrap();
        assert_eq!(read_table(remote, local), Some(nix::unistd::geteuid().as_raw()));
        assert!(is_same_user(local, remote));
        drop(client);
        assert!(!is_same_user(local, remote));
    }
}
