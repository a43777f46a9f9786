//! System calls that no task needs, and that are the usual ways into the kernel's weaker parts.

use std::collections::BTreeMap;

use anyhow::Result;
use nix::libc::{
    AF_INET, AF_INET6, AF_NETLINK, AF_UNIX, CLONE_NEWUSER, ENOSYS, EPERM, SYS_acct, SYS_add_key, SYS_bpf,
    SYS_chroot, SYS_clone, SYS_clone3, SYS_delete_module, SYS_fanotify_init, SYS_finit_module, SYS_fsconfig,
    SYS_fsmount, SYS_fsopen, SYS_fspick, SYS_init_module, SYS_io_uring_enter, SYS_io_uring_register,
    SYS_io_uring_setup, SYS_kexec_load, SYS_keyctl, SYS_mount, SYS_mount_setattr, SYS_move_mount,
    SYS_open_by_handle_at, SYS_open_tree, SYS_perf_event_open, SYS_pidfd_getfd, SYS_pivot_root,
    SYS_process_vm_readv, SYS_process_vm_writev, SYS_ptrace, SYS_quotactl, SYS_reboot, SYS_request_key,
    SYS_setns, SYS_socket, SYS_swapoff, SYS_swapon, SYS_syslog, SYS_umount2, SYS_unshare, SYS_userfaultfd,
    c_int, c_long,
};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};

const REFUSED: [c_long; 35] = [
    SYS_acct,
    SYS_add_key,
    SYS_bpf,
    SYS_chroot,
    SYS_delete_module,
    SYS_fanotify_init,
    SYS_finit_module,
    SYS_fsconfig,
    SYS_fsmount,
    SYS_fsopen,
    SYS_fspick,
    SYS_init_module,
    SYS_kexec_load,
    SYS_keyctl,
    SYS_mount,
    SYS_mount_setattr,
    SYS_move_mount,
    SYS_open_by_handle_at,
    SYS_open_tree,
    SYS_perf_event_open,
    SYS_pidfd_getfd,
    SYS_pivot_root,
    SYS_process_vm_readv,
    SYS_process_vm_writev,
    SYS_ptrace,
    SYS_quotactl,
    SYS_reboot,
    SYS_request_key,
    SYS_setns,
    SYS_swapoff,
    SYS_swapon,
    SYS_syslog,
    SYS_umount2,
    SYS_unshare,
    SYS_userfaultfd,
];
/// Libraries fall back to older calls when these seem not to exist. A filter cannot see clone3's flags.
const ABSENT: [c_long; 4] = [
    SYS_clone3,
    SYS_io_uring_setup,
    SYS_io_uring_enter,
    SYS_io_uring_register,
];
/// x86-64 kernels may take each call under a second number, or under one from this range.
const X32: c_long = 0x4000_0000;
const X32_ONLY: std::ops::Range<c_long> = 512..548;

type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

pub fn apply() -> Result<()> {
    let first_argument = |test, value: c_int| {
        SeccompRule::new(vec![SeccompCondition::new(
            0,
            SeccompCmpArgLen::Dword,
            test,
            value as u64,
        )?])
    };
    let mut refused: Rules = REFUSED.map(|call| (call, Vec::new())).into();
    refused.insert(
        SYS_clone,
        vec![first_argument(
            SeccompCmpOp::MaskedEq(CLONE_NEWUSER as u64),
            CLONE_NEWUSER,
        )?],
    );
    // A network namespace does not confine vsock, and the other families are seldom needed and often flawed.
    let is_not =
        |family: c_int| SeccompCondition::new(0, SeccompCmpArgLen::Dword, SeccompCmpOp::Ne, family as u64);
    let is_unusual = [AF_UNIX, AF_INET, AF_INET6, AF_NETLINK]
        .map(is_not)
        .into_iter()
        .collect::<Result<_, _>>()?;
    refused.insert(SYS_socket, vec![SeccompRule::new(is_unusual)?]);
    let mut absent: Rules = ABSENT.map(|call| (call, Vec::new())).into();
    if cfg!(target_arch = "x86_64") {
        let second_numbers: Vec<_> = refused
            .keys()
            .chain(absent.keys())
            .copied()
            .chain(X32_ONLY)
            .collect();
        absent.extend(second_numbers.into_iter().map(|call| (call | X32, Vec::new())));
    }
    for (rules, error) in [(refused, EPERM), (absent, ENOSYS)] {
        let filter = SeccompFilter::new(
            rules,
            SeccompAction::Allow,
            SeccompAction::Errno(error as u32),
            std::env::consts::ARCH.try_into()?,
        )?;
        seccompiler::apply_filter_all_threads(&BpfProgram::try_from(filter)?)?;
    }
    Ok(())
}
