//! An XDP program that passes every packet on.
//!
//! It does nothing, but several drivers (Intel's among them) set up the queues for zero-copy
//! sending only while the device has a program.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

const PROG_LOAD: libc::c_long = 5;
const LINK_CREATE: libc::c_long = 28;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const DRIVER_MODE: u32 = 1 << 2;
const XDP_PASS: i32 = 2;

#[repr(C)]
struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

/// The start of `bpf_attr` for each command. The kernel takes the rest as zero.
#[repr(C)]
struct Load {
    program_type: u32,
    instruction_count: u32,
    instructions: u64,
    license: u64,
}

#[repr(C)]
struct Link {
    program: u32,
    device: u32,
    attach_type: u32,
    flags: u32,
}

/// Attaches the program until the result is closed. `None` if the device has one already.
pub fn attach(device: u32) -> io::Result<Option<OwnedFd>> {
    let set_result = Instruction { code: 0xb7, registers: 0, offset: 0, immediate: XDP_PASS };
    let exit = Instruction { code: 0x95, registers: 0, offset: 0, immediate: 0 };
    let instructions = [set_result, exit];
    let load = Load {
        program_type: PROG_TYPE_XDP,
        instruction_count: instructions.len() as u32,
        instructions: instructions.as_ptr() as u64,
        license: c"MIT".as_ptr() as u64,
    };
    // SAFETY: both addresses in `load` are valid for the call.
    let program = unsafe { bpf(PROG_LOAD, &load) }?;
    let link = Link {
        program: program.as_raw_fd() as u32,
        device,
        attach_type: ATTACH_XDP,
        flags: DRIVER_MODE,
    };
    // SAFETY: `link` holds no address.
    match unsafe { bpf(LINK_CREATE, &link) } {
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Ok(None),
        link => link.map(Some),
    }
}

/// # Safety
///
/// The command must be one that returns a new descriptor, and any address in `attributes` valid.
unsafe fn bpf<T>(command: libc::c_long, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the kernel reads that many bytes of `attributes`; the caller vouches for the rest.
    let fd = crate::io::check(unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>())
    } as _)?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as _) })
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    #[test]
    #[ignore = "needs root and iproute2"]
    fn it_is_attached_once_and_goes_with_its_link() {
        // SAFETY: a network namespace of this thread's own affects no descriptor or memory.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "this test needs root");
        let ip = |args: &str| {
            String::from_utf8(Command::new("ip").args(args.split(' ')).output().unwrap().stdout)
                .unwrap()
        };
        ip("link add name near index 9 type veth peer name far");
        let link = super::attach(9).unwrap();
        assert!(link.is_some() && super::attach(9).unwrap().is_none());
        assert!(ip("link show near").contains("prog/xdp"));
        drop(link);
        assert!(!ip("link show near").contains("prog/xdp"));
    }
}
