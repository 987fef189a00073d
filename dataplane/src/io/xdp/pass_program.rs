//! An XDP program that passes every packet on.
//!
//! It does nothing, but several drivers (Intel's among them) set up the queues for zero-copy
//! sending only while the device has a program.

use std::io;

use super::bpf::{Instruction, Program, ProgramKind};

/// Sets the result to `XDP_PASS`, and exits.
const CODE: [Instruction; 2] = {
    let [a, b, c, d] = 2i32.to_ne_bytes();
    [[0xb7, 0, 0, 0, a, b, c, d], [0x95, 0, 0, 0, 0, 0, 0, 0]]
};

pub fn load() -> io::Result<Program> {
    Program::load(ProgramKind::Device, &CODE)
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
        let program = super::load().unwrap();
        let link = program.attach(9).unwrap();
        assert_eq!(program.attach(9).unwrap_err().raw_os_error(), Some(libc::EBUSY));
        assert!(link.is_on(9) && !link.is_on(1));
        assert!(ip("link show near").contains("prog/xdp"));
        drop(link);
        assert!(!ip("link show near").contains("prog/xdp"));
    }
}
