//! The `bpf` system call. The kernel path needs maps of maps, mapped arrays and links that another
//! process has made, which the loader crates do not all offer.

#![allow(missing_docs, missing_debug_implementations)]

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget};

const MAP_CREATE: u32 = 0;
const MAP_UPDATE: u32 = 2;
const MAP_DELETE: u32 = 3;
const PROGRAM_LOAD: u32 = 5;
const GET_INFO: u32 = 15;
const TRACEPOINT_OPEN: u32 = 17;
const MAP_UPDATE_BATCH: u32 = 26;
const LINK_CREATE: u32 = 28;
const LINK_UPDATE: u32 = 29;

const XDP_PROGRAM: u32 = 6;
const TRACEPOINT_PROGRAM: u32 = 17;
const ON_DEVICE_MAP: u32 = 33;
const ON_DEVICE: u32 = 37;
const DRIVER_MODE: u32 = 1 << 2;
const MAPPABLE: u32 = 1 << 10;
const ONLY_IF_NEW: u64 = 1;

/// One instruction of a program.
pub type Instruction = [u8; 8];

#[derive(Clone, Copy)]
pub enum MapKind<'a> {
    Hash {
        key_size: usize,
    },
    MappedArray,
    /// An array of maps that are like this one.
    Maps(&'a Map),
    Devices,
    Ring,
}

#[derive(Clone, Copy)]
pub enum ProgramKind {
    Device,
    DeviceMap,
    Tracepoint,
}

#[derive(Debug)]
pub struct Map {
    pub fd: OwnedFd,
    key_size: usize,
    value_size: usize,
}

#[derive(Debug)]
pub struct Program(OwnedFd);

/// A program's hold on a device. The program goes when the last copy of the descriptor is closed,
/// and nobody else can replace it until then.
#[derive(Debug)]
pub struct Link(pub OwnedFd);

/// The parser reads the object's headers in place.
#[repr(C, align(8))]
pub struct Aligned<Bytes: ?Sized>(pub Bytes);

impl Map {
    pub fn new(kind: MapKind<'_>, value_size: usize, entries: usize) -> io::Result<Self> {
        let (map_type, key_size, flags, inner) = match kind {
            MapKind::Hash { key_size } => (1, key_size, 0, 0),
            MapKind::MappedArray => (2, 4, MAPPABLE, 0),
            MapKind::Maps(inner) => (12, 4, 0, number(&inner.fd)),
            MapKind::Devices => (14, 4, 0, 0),
            MapKind::Ring => (27, 0, 0, 0),
        };
        let fields = [map_type, key_size as u32, value_size as u32, entries as u32, flags, inner];
        // SAFETY: the fields hold no address.
        Ok(Self { fd: unsafe { open(MAP_CREATE, &fields) }?, key_size, value_size })
    }

    /// An array of these maps, which must not be empty.
    pub fn of_maps(maps: &[Self]) -> io::Result<Self> {
        let outer = Self::new(MapKind::Maps(&maps[0]), 4, maps.len())?;
        let keys = Vec::from_iter(0..maps.len() as u32);
        let values = Vec::from_iter(maps.iter().map(|map| number(&map.fd)));
        // Each single update would wait for every running program.
        let mut fields = [
            0,
            0,
            keys.as_ptr() as u64,
            values.as_ptr() as u64,
            pair(maps.len() as u32, number(&outer.fd)),
        ];
        // SAFETY: both arrays have that many entries of four bytes, and the kernel writes only the count.
        unsafe { call(MAP_UPDATE_BATCH, &raw mut fields) }.map(|_| outer)
    }

    /// Adds an entry to a hash map, where the key must be new, or sets one of a device map.
    pub fn insert<Key, Value>(&self, key: &Key, value: &Value) -> io::Result<()> {
        assert_eq!((size_of::<Key>(), size_of::<Value>()), (self.key_size, self.value_size));
        let flags = if self.key_size == 4 { 0 } else { ONLY_IF_NEW };
        let mut fields = [number(&self.fd).into(), address(key), address(value), flags];
        // SAFETY: the key and the value are as long as the kernel expects.
        unsafe { call(MAP_UPDATE, &raw mut fields) }.map(drop)
    }

    pub fn remove<Key>(&self, key: &Key) -> io::Result<()> {
        assert_eq!(size_of::<Key>(), self.key_size);
        let mut fields = [number(&self.fd).into(), address(key)];
        // SAFETY: the key is as long as the kernel expects.
        unsafe { call(MAP_DELETE, &raw mut fields) }.map(drop)
    }
}

impl Program {
    /// If the verifier refuses the program, the error ends with the verifier's last words.
    pub fn load(kind: ProgramKind, code: &[Instruction]) -> io::Result<Self> {
        let (program_type, attach_type) = match kind {
            ProgramKind::Device => (XDP_PROGRAM, ON_DEVICE),
            ProgramKind::DeviceMap => (XDP_PROGRAM, ON_DEVICE_MAP),
            ProgramKind::Tracepoint => (TRACEPOINT_PROGRAM, 0),
        };
        let load = |log: &mut [u8]| {
            let fields = [
                pair(program_type, code.len() as u32),
                code.as_ptr() as u64,
                c"MIT".as_ptr() as u64,
                pair(u32::from(!log.is_empty()), log.len() as u32),
                if log.is_empty() { 0 } else { log.as_mut_ptr() as u64 },
                0,
                u64::from_ne_bytes(*b"talkburs"),
                u64::from_ne_bytes(*b"t\0\0\0\0\0\0\0"),
                pair(0, attach_type),
            ];
            // SAFETY: the code and the log have the lengths given, and the licence is a C string.
            unsafe { open(PROGRAM_LOAD, &fields) }.map(Self)
        };
        load(&mut []).or_else(|error| {
            let mut log = vec![0; 4 << 20];
            load(&mut log).map_err(|_| {
                let log = CStr::from_bytes_until_nul(&log).unwrap_or_default().to_string_lossy();
                match log.lines().rev().nth(1) {
                    Some(cause) => io::Error::new(error.kind(), format!("{error}: {cause}")),
                    None => error,
                }
            })
        })
    }

    /// Its entry in a device map.
    pub fn on_device(&self, device: u32) -> [u32; 2] {
        [device, number(&self.0)]
    }

    /// Fails with `EBUSY` if the device has a program already.
    pub fn attach(&self, device: u32) -> io::Result<Link> {
        // SAFETY: the fields hold no address.
        unsafe { open(LINK_CREATE, &[number(&self.0), device, ON_DEVICE, DRIVER_MODE]) }.map(Link)
    }

    pub fn attach_to_tracepoint(&self, name: &CStr) -> io::Result<OwnedFd> {
        // SAFETY: the name is a C string.
        unsafe { open(TRACEPOINT_OPEN, &[name.as_ptr() as u64, number(&self.0).into()]) }
    }
}

impl Link {
    pub fn is_on(&self, device: u32) -> bool {
        let mut info = [0u32; 6];
        let mut fields =
            [pair(number(&self.0), size_of_val(&info) as u32), info.as_mut_ptr() as u64];
        // SAFETY: the kernel writes at most that many bytes to `info`, and the length to `fields`.
        unsafe { call(GET_INFO, &raw mut fields) }.is_ok() && info[4] == device
    }

    /// Changes the program without a gap, and without resetting the device.
    pub fn replace_program(&self, program: &Program) -> io::Result<()> {
        let mut fields = [number(&self.0), number(&program.0)];
        // SAFETY: the fields hold no address.
        unsafe { call(LINK_UPDATE, &raw mut fields) }.map(drop)
    }
}

/// The instructions of one of a compiled object's programs, with its maps filled in.
pub fn code(
    object: &Aligned<[u8]>,
    name: &str,
    maps: &[(&str, &Map)],
) -> io::Result<Vec<Instruction>> {
    const IS_MAP: u8 = 1 << 4;
    let link = || {
        let object = object::File::parse(&object.0).ok()?;
        let section = object.section_by_name(name)?;
        let mut code = section.data().ok()?.as_chunks().0.to_vec();
        for (offset, relocation) in section.relocations() {
            let RelocationTarget::Symbol(symbol) = relocation.target() else { return None };
            let symbol = object.symbol_by_index(symbol).ok()?.name().ok()?;
            let (_, map) = maps.iter().find(|&&(name, _)| name == symbol)?;
            let load: &mut Instruction =
                code.get_mut(offset as usize / size_of::<Instruction>())?;
            load[1] |= IS_MAP;
            load[4..].copy_from_slice(&map.fd.as_raw_fd().to_le_bytes());
        }
        Some(code).filter(|_| cfg!(target_endian = "little"))
    };
    link().ok_or_else(|| io::Error::other(format!("the program {name:?} does not suit this build")))
}

fn number(fd: &OwnedFd) -> u32 {
    fd.as_raw_fd() as u32
}

fn address<T>(value: &T) -> u64 {
    std::ptr::from_ref(value) as u64
}

/// Two fields of four bytes, as one word.
fn pair(first: u32, second: u32) -> u64 {
    let ([a, b, c, d], [e, f, g, h]) = (first.to_ne_bytes(), second.to_ne_bytes());
    u64::from_ne_bytes([a, b, c, d, e, f, g, h])
}

/// `fields` are the start of `bpf_attr`. The kernel takes the rest as zero.
///
/// # Safety
///
/// Each address among the fields must be valid for what the command does with it.
unsafe fn call<T>(command: u32, fields: *mut T) -> io::Result<usize> {
    // SAFETY: the kernel uses that many bytes of `fields`, and the caller vouches for the rest.
    crate::io::check(unsafe { libc::syscall(libc::SYS_bpf, command, fields, size_of::<T>()) } as _)
}

/// # Safety
///
/// As for [`call`], and the command must return a new descriptor.
unsafe fn open<T: Copy>(command: u32, fields: &T) -> io::Result<OwnedFd> {
    let mut fields = *fields;
    // SAFETY: the caller vouches for the fields, and nothing else owns the new descriptor.
    unsafe { call(command, &raw mut fields).map(|fd| OwnedFd::from_raw_fd(fd as _)) }
}
