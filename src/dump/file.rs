//! The dump file: a magic and a version, then sections.
//!
//! ```text
//! HYRAXDMP 2 | header | schema | rows, rows, ids (of table 1) | ids (of table 2) | footer
//! ```
//!
//! Each section has a checksum of its own, so that a damaged file can still be read in part. The
//! footer counts the other sections and has a checksum of all of them, which shows that none is
//! missing.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use roaring::RoaringTreemap;

use super::digest::Digest;
use super::format::{Footer, Header, Version, decode_steps, encode_steps};
use crate::commands::dump::script::{Load, Step};
use crate::error::{Error, Result, bail, error};

const MAGIC: &[u8; 8] = b"HYRAXDMP";
/// The magic and the version.
const START_BYTES: u64 = 12;
const SECTION_HEADER_BYTES: usize = 18;
/// The text of one row can be several times its stored size.
const MAX_SECTION_BYTES: u64 = 4 << 30;

// The kinds of sections.
const HEADER: u8 = b'H';
const SCHEMA: u8 = b'S';
const ROWS: u8 = b'R';
const IDS: u8 = b'I';
const FOOTER: u8 = b'F';

/// How the bodies of sections are compressed. The number of each variant is its byte in the file.
#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Compression {
    None = 0,
    Zstd = 1,
    Lz4 = 2,
}

/// Writes one dump file, table by table.
pub struct Writer {
    out: BufWriter<tempfile::NamedTempFile>,
    path: PathBuf,
    compression: Compression,
    checksum: crc32fast::Hasher,
    section_count: u64,
    digests: BTreeMap<u32, Digest>,
}

/// The folder that a file is in, also if its path names none.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn unwritable(path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |cause| Error::from(cause).during(format_args!("could not write \"{}\"", path.display()))
}

impl Writer {
    /// Starts a dump with its header and schema. The file has another name until it is finished.
    /// Only its owner may read it.
    pub fn create(
        path: &Path,
        compression: Compression,
        header: &Header,
        steps: &[Step],
    ) -> Result<Self> {
        if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a regular file", path.display());
        }
        let file = tempfile::Builder::new()
            .prefix(".hyrax-unfinished-")
            .tempfile_in(folder_of(path))
            .map_err(unwritable(path))?;
        let mut writer = Self {
            out: BufWriter::new(file),
            path: path.to_owned(),
            compression,
            checksum: crc32fast::Hasher::new(),
            section_count: 0,
            digests: BTreeMap::new(),
        };
        writer.put(&[&MAGIC[..], &(Version::CURRENT as u32).to_le_bytes()].concat())?;
        writer.section(HEADER, 0, &header.clone().encode())?;
        writer.section(SCHEMA, 0, &encode_steps(steps))?;
        Ok(writer)
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.checksum.update(bytes);
        self.out.write_all(bytes).map_err(unwritable(&self.path))
    }

    fn section(&mut self, kind: u8, table: u32, plain: &[u8]) -> Result<()> {
        let compression =
            if matches!(kind, HEADER | FOOTER) { Compression::None } else { self.compression };
        let body = match compression {
            Compression::None => plain.to_vec(),
            Compression::Zstd => zstd::bulk::compress(plain, zstd::DEFAULT_COMPRESSION_LEVEL)?,
            Compression::Lz4 => {
                let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
                encoder.write_all(plain)?;
                encoder.finish().map_err(Error::internal)?
            }
        };

        self.section_count += 1;
        self.put(&[kind, compression as u8])?;
        self.put(&table.to_le_bytes())?;
        self.put(&(body.len() as u64).to_le_bytes())?;
        self.put(&crc32fast::hash(&body).to_le_bytes())?;
        self.put(&body)
    }

    /// Writes a batch of a table's rows: lines of COPY's text format, each with the row's id first.
    pub fn rows(&mut self, table: u32, lines: &[u8]) -> Result<()> {
        self.section(ROWS, table, lines)
    }

    /// Ends a table. The ids and the digest cover all of its rows, whether this file has them or
    /// not.
    pub fn end_table(&mut self, table: u32, mut ids: RoaringTreemap, digest: Digest) -> Result<()> {
        self.digests.insert(table, digest);
        let mut bytes = Vec::new();
        ids.optimize();
        ids.serialize_into(&mut bytes)?;
        self.section(IDS, table, &bytes)
    }

    /// Writes the footer, syncs the file and gives it its name. Returns its size.
    pub fn finish(mut self, rows: u64) -> Result<u64> {
        let footer = Footer {
            sections: self.section_count,
            rows,
            crc32: self.checksum.clone().finalize(),
            tables: std::mem::take(&mut self.digests),
        };
        self.section(FOOTER, 0, &footer.encode())?;

        let Self { path, out, .. } = self;
        let publish = || {
            let file = out.into_inner()?;
            file.as_file().sync_all()?;
            let size_bytes = file.persist(&path)?.metadata()?.len();
            File::open(folder_of(&path))?.sync_all()?;
            Ok(size_bytes)
        };
        publish().map_err(unwritable(&path))
    }
}

/// What the header of a section says.
#[derive(Clone, Copy)]
struct Section {
    kind: u8,
    compression: u8,
    table: u32,
    /// Where in the file its body starts.
    offset: u64,
    length: u64,
    checksum: u32,
}

/// An open dump file, whose sections can be read in any order.
struct SectionFile {
    file: File,
    name: String,
    size_bytes: u64,
}

impl SectionFile {
    fn open(path: &Path) -> Result<(Self, Version)> {
        let name = path.display().to_string();
        let file = File::open(path).map_err(|cause| {
            Error::from(cause).during(format_args!("could not open \"{name}\""))
        })?;
        let mut start = [0; START_BYTES as usize];
        if file.read_exact_at(&mut start, 0).is_err() || !start.starts_with(MAGIC) {
            return Err(error!(DATA_CORRUPTED, "\"{name}\" is not a Hyrax dump")
                .hint("The files of pg_dump are restored with psql or pg_restore."));
        }
        let number = u32::from_le_bytes(*start.last_chunk().expect("12 bytes"));
        let Some(version) = Version::from_number(number) else {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "dump \"{name}\" has format version {number}, \
                 and this Hyrax reads versions 1 to {}",
                Version::CURRENT as u32
            );
        };
        Ok((Self { size_bytes: file.metadata()?.len(), file, name }, version))
    }

    fn damage(&self, what: impl std::fmt::Display) -> Error {
        error!(DATA_CORRUPTED, "dump \"{}\" is damaged or incomplete: {what}", self.name)
    }

    fn section_at(&self, offset: u64) -> Result<Section> {
        let mut head = [0; SECTION_HEADER_BYTES];
        self.file.read_exact_at(&mut head, offset).map_err(|_| self.damage("it has no footer"))?;
        let number = |from: usize, to: usize| {
            head[from..to].iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        let section = Section {
            kind: head[0],
            compression: head[1],
            table: number(2, 6) as u32,
            offset: offset + head.len() as u64,
            length: number(6, 14),
            checksum: number(14, 18) as u32,
        };
        if section.length > self.size_bytes.saturating_sub(section.offset) {
            return Err(self.damage("it ends inside a section"));
        }
        Ok(section)
    }

    /// Adds each section up to the footer, which it returns. After an error, those before the
    /// damage are there.
    fn list_sections(&self, sections: &mut Vec<Section>) -> Result<Section> {
        let mut offset = START_BYTES;
        loop {
            let section = self.section_at(offset)?;
            if section.kind == FOOTER {
                return Ok(section);
            }
            offset = section.offset + section.length;
            sections.push(section);
        }
    }

    /// Checks that the footer, which is the section at `place`, ends the file, and that it counts
    /// and sums all that comes before it.
    fn check_whole(&self, place: Section, footer: &Footer, section_count: usize) -> Result<()> {
        let mut checksum = crc32fast::Hasher::new();
        let mut buffer = vec![0; 1 << 16];
        let mut before = (&self.file).take(place.offset - SECTION_HEADER_BYTES as u64);
        while let count @ 1.. = before.read(&mut buffer)? {
            checksum.update(&buffer[..count]);
        }
        let is_whole = footer.crc32 == checksum.finalize()
            && footer.sections == section_count as u64
            && place.table == 0
            && place.offset + place.length == self.size_bytes;
        if is_whole { Ok(()) } else { Err(self.damage("it fails its checksum")) }
    }

    /// The body of a section, checked and decompressed.
    fn read(&self, section: Section) -> Result<Vec<u8>> {
        let mut body = vec![0; section.length as usize];
        self.file.read_exact_at(&mut body, section.offset)?;
        if crc32fast::hash(&body) != section.checksum {
            return Err(self.damage("a section fails its checksum"));
        }

        let decoder: Box<dyn Read> = match section.compression {
            0 => return Ok(body),
            1 => Box::new(zstd::Decoder::with_buffer(&body[..])?),
            2 => Box::new(lz4_flex::frame::FrameDecoder::new(&body[..])),
            _ => return Err(self.damage("a section has an unknown compression")),
        };
        let mut plain = Vec::new();
        decoder
            .take(MAX_SECTION_BYTES)
            .read_to_end(&mut plain)
            .map_err(|cause| self.damage(cause))?;
        Ok(plain)
    }

    fn decode<T>(
        &self,
        section: Section,
        decode: impl FnOnce(&[u8]) -> serde_json::Result<T>,
    ) -> Result<T> {
        decode(&self.read(section)?).map_err(|cause| self.damage(cause))
    }
}

/// Reads the header of a dump, and checks nothing else of the file.
pub fn read_header(path: &Path) -> Result<Header> {
    let (source, version) = SectionFile::open(path)?;
    source.decode(source.section_at(START_BYTES)?, |bytes| Header::decode(version, bytes))
}

/// What to do with a file that fails its checksum, or is cut short.
#[derive(Clone, Copy, PartialEq)]
pub enum Damage {
    Refuse,
    /// Each section still has to pass its own checksum when it is read.
    Tolerate,
}

/// A dump whose header, schema and footer have been read. Its rows are read on demand.
pub struct Reader {
    source: SectionFile,
    pub version: Version,
    pub header: Header,
    pub steps: Vec<Step>,
    /// The damage that was found, and tolerated.
    pub tolerated: Option<Error>,
    /// The sections by their kind and their table, each list in the order of the file.
    sections: HashMap<(u8, u32), Vec<Section>>,
    /// The place of each table's load in `steps`.
    loads: HashMap<u32, usize>,
    digests: BTreeMap<u32, Digest>,
}

impl Reader {
    pub fn open(path: &Path, on_damage: Damage) -> Result<Self> {
        let (source, version) = SectionFile::open(path)?;
        let mut listed = Vec::new();
        let mut digests = BTreeMap::new();
        let checked = source.list_sections(&mut listed).and_then(|place| {
            let mut footer = source.decode(place, |bytes| Footer::decode(version, bytes))?;
            digests = std::mem::take(&mut footer.tables);
            source.check_whole(place, &footer, listed.len())
        });
        let tolerated = match checked {
            Err(error) if on_damage == Damage::Refuse => return Err(error),
            checked => checked.err(),
        };

        let [header @ Section { kind: HEADER, .. }, schema @ Section { kind: SCHEMA, .. }, ..] =
            listed[..]
        else {
            return Err(source.damage("its header or its schema is missing"));
        };
        let header = source.decode(header, |bytes| Header::decode(version, bytes))?;
        let steps = source.decode(schema, decode_steps)?;

        let loads = steps
            .iter()
            .enumerate()
            .filter_map(|(place, step)| Some((step.load()?.file, place)))
            .collect();
        let mut sections: HashMap<_, Vec<Section>> = HashMap::default();
        for section in listed {
            sections.entry((section.kind, section.table)).or_default().push(section);
        }
        Ok(Self { source, version, header, steps, tolerated, sections, loads, digests })
    }

    pub fn name(&self) -> &str {
        &self.source.name
    }

    pub fn damage(&self, what: &str) -> Error {
        self.source.damage(what)
    }

    /// The step that loads a table, if the dump has that table.
    pub fn load(&self, table: u32) -> Option<&Load> {
        self.steps[*self.loads.get(&table)?].load()
    }

    pub fn digest(&self, table: u32) -> Option<Digest> {
        self.digests.get(&table).copied()
    }

    /// One batch of a table's rows, counted from zero. It is `None` after the last.
    pub fn batch(&self, table: u32, number: usize) -> Option<Result<Vec<u8>>> {
        Some(self.source.read(*self.sections.get(&(ROWS, table))?.get(number)?))
    }

    /// The ids of all rows that a table had, also those that are in earlier files.
    pub fn ids(&self, table: u32) -> Result<RoaringTreemap> {
        let sections =
            self.sections.get(&(IDS, table)).ok_or_else(|| self.damage("a section is missing"))?;
        RoaringTreemap::deserialize_from(&self.source.read(sections[0])?[..])
            .map_err(|cause| self.source.damage(cause))
    }
}
