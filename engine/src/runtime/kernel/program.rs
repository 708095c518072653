//! Rules as an XDP program, in the object file that DPDK's AF_XDP driver loads. RFC 9669 has the
//! instructions. Writing them here spares everyone who builds maar a C compiler for BPF.

use object::write::{Object, Relocation, Symbol, SymbolSection};
use object::{
    Architecture, BinaryFormat, Endianness, RelocationFlags, SectionKind, SymbolFlags, SymbolKind,
    SymbolScope, elf,
};

use super::netlink::words;
use super::rules::{Rule, Test};

pub const NAME: &str = "maar_filter";
/// The driver puts each queue's socket into the map of this name.
const MAP: &str = "xsks_map";
/// Of its definition.
const MAP_SIZE: u32 = 32;
const MAX_QUEUES: u32 = 1024;

const LOAD: [u8; 3] = [0x71, 0x69, 0x61];
const LOAD_WORD: u8 = LOAD[2];
const LOAD_WIDE: u8 = 0x18;
const SET: u8 = 0xb7;
const COPY: u8 = 0xbf;
const ADD: u8 = 0x07;
const AND: u8 = 0x54;
const FROM_BIG_ENDIAN: u8 = 0xdc;
const IF_BEYOND: u8 = 0x2d;
const IF_ABOVE: u8 = 0x26;
const IF_BELOW: u8 = 0xa6;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

/// The registers.
const VALUE: u8 = 0;
const CONTEXT: u8 = 1;
const START: u8 = 2;
const END: u8 = 3;

const XDP_PASS: u32 = 2;
const REDIRECT_MAP: u32 = 51;

#[derive(Clone, Copy)]
struct Instruction {
    code: u8,
    to: u8,
    from: u8,
    offset: u16,
    constant: u32,
}

impl Instruction {
    fn new(code: u8, to: u8, constant: u32) -> Self {
        Self { code, to, from: 0, offset: 0, constant }
    }

    fn between(code: u8, to: u8, from: u8, offset: u16) -> Self {
        Self { code, to, from, offset, constant: 0 }
    }

    fn bytes(self) -> impl Iterator<Item = u8> {
        let start = [self.code, self.to | self.from << 4].into_iter();
        start.chain(self.offset.to_le_bytes()).chain(self.constant.to_le_bytes())
    }
}

/// Its jumps are taken if the test fails, and have no distance yet.
fn check(Test { offset, len, mask, range }: &Test) -> impl Iterator<Item = Instruction> {
    let all = [
        Some(Instruction::between(COPY, VALUE, START, 0)),
        Some(Instruction::new(ADD, VALUE, (offset + len).into())),
        Some(Instruction::between(IF_BEYOND, VALUE, END, 0)),
        Some(Instruction::between(LOAD[len.ilog2() as usize], VALUE, START, *offset)),
        (*len > 1).then(|| Instruction::new(FROM_BIG_ENDIAN, VALUE, 8 * u32::from(*len))),
        (*mask != u32::MAX).then(|| Instruction::new(AND, VALUE, *mask)),
        Some(Instruction::new(IF_BELOW, VALUE, *range.start())),
        Some(Instruction::new(IF_ABOVE, VALUE, *range.end())),
    ];
    all.into_iter().flatten()
}

fn compile(rules: &[Rule]) -> Vec<Instruction> {
    // These offsets are those of `xdp_md`.
    let mut program = vec![
        Instruction::between(LOAD_WORD, START, CONTEXT, 0),
        Instruction::between(LOAD_WORD, END, CONTEXT, 4),
    ];
    // The frame goes to its queue's socket, or to the kernel if there is none.
    let take = [
        Instruction::between(LOAD_WORD, 2, CONTEXT, 16),
        Instruction::new(LOAD_WIDE, 1, 0),
        Instruction::new(0, 0, 0),
        Instruction::new(SET, 3, XDP_PASS),
        Instruction::new(CALL, 0, REDIRECT_MAP),
        Instruction::new(EXIT, 0, 0),
    ];
    for rule in rules {
        let mut block: Vec<_> = rule.iter().flat_map(check).chain(take).collect();
        for (left, instruction) in block.iter_mut().rev().enumerate() {
            if [IF_BEYOND, IF_BELOW, IF_ABOVE].contains(&instruction.code) {
                instruction.offset = left as u16;
            }
        }
        program.extend(block);
    }
    program.extend([Instruction::new(SET, VALUE, XDP_PASS), Instruction::new(EXIT, 0, 0)]);
    program
}

/// The map's definition in BTF, where libbpf reads each number from the length of an array.
fn map_definition() -> Vec<u8> {
    const XSKMAP: u32 = 17;
    let [int, pointer, array, structure, variable, section] =
        [1, 2, 3, 4, 14, 15].map(|kind: u32| kind << 24);
    let mut strings = vec![0];
    let mut name = |name: &str| {
        strings.extend(name.bytes().chain([0]));
        (strings.len() - name.len() - 1) as u32
    };
    // Types are numbered from 1, in this order.
    let (mut types, mut members) = (vec![name("int"), int, 4, 1 << 24 | 32], Vec::new());
    let fields =
        [("type", XSKMAP), ("max_entries", MAX_QUEUES), ("key_size", 4), ("value_size", 4)];
    for (position, (field, value)) in (0..).zip(fields) {
        types.extend([0, array, 0, 1, 1, value, 0, pointer, 2 + 2 * position]);
        members.extend([name(field), 3 + 2 * position, 64 * position]);
    }
    types.extend([0, structure | 4, MAP_SIZE].into_iter().chain(members));
    types.extend([
        name(MAP),
        variable,
        10,
        1,
        name(".maps"),
        section | 1,
        MAP_SIZE,
        11,
        0,
        MAP_SIZE,
    ]);
    let len = 4 * types.len() as u32;
    let header = [0x0001_eb9f, 24, 0, len, len, strings.len() as u32];
    [words(&header), words(&types), strings].concat()
}

pub fn object_file(rules: &[Rule]) -> object::write::Result<Vec<u8>> {
    let mut file = Object::new(BinaryFormat::Elf, Architecture::Bpf, Endianness::Little);
    let mut add = |name: &str, kind, bytes: &[u8]| {
        let section = file.add_section(Vec::new(), name.into(), kind);
        file.append_section_data(section, bytes, 8);
        section
    };
    let program = compile(rules);
    let bytes: Vec<u8> = program.iter().flat_map(|instruction| instruction.bytes()).collect();
    let code = add("xdp", SectionKind::Text, &bytes);
    let maps = add(".maps", SectionKind::Data, &[0; MAP_SIZE as usize]);
    add(".BTF", SectionKind::Other, &map_definition());
    let symbol = |name: &str, kind, section, size| Symbol {
        name: name.into(),
        value: 0,
        size,
        kind,
        scope: SymbolScope::Dynamic,
        weak: false,
        section: SymbolSection::Section(section),
        flags: SymbolFlags::None,
    };
    file.add_symbol(symbol(NAME, SymbolKind::Text, code, bytes.len() as u64));
    let symbol = file.add_symbol(symbol(MAP, SymbolKind::Data, maps, MAP_SIZE.into()));
    for (offset, _) in (0..).step_by(8).zip(program).filter(|(_, own)| own.code == LOAD_WIDE) {
        let flags = RelocationFlags::Elf { r_type: elf::R_BPF_64_64 };
        file.add_relocation(code, Relocation { offset, symbol, addend: 0, flags })?;
    }
    file.write()
}
