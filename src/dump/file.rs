//! The dump file: a magic and a version, then checksummed sections, of which the last counts and sums the others.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use roaring::RoaringTreemap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, bail, error};
use crate::exec::script::{Action, Load, Step};
use crate::storage::Lsn;

const MAGIC: &[u8; 8] = b"HYRAXDMP";
const FORMAT_VERSION: u32 = 1;
const SECTION_HEADER_BYTES: usize = 18;
/// The text of one row can be several times its stored size.
const MOST_SECTION_BYTES: u64 = 4 << 30;

const HEADER: u8 = b'H';
const SCHEMA: u8 = b'S';
const ROWS: u8 = b'R';
const IDS: u8 = b'I';
const FOOTER: u8 = b'F';

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Compression {
    None,
    Zstd,
    Lz4,
}

#[derive(Serialize, Deserialize)]
pub struct Header {
    pub id: String,
    /// The dump that this is an increment to.
    pub follows: Option<String>,
    pub lsn: Lsn,
    pub database: String,
}

#[derive(Serialize, Deserialize)]
struct Footer {
    sections: u64,
    rows: u64,
    /// Of all bytes before the footer.
    crc32: u32,
}

pub struct Writer {
    out: BufWriter<tempfile::NamedTempFile>,
    path: PathBuf,
    compression: Compression,
    checksum: crc32fast::Hasher,
    section_count: u64,
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain data")
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn unwritable(path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |cause| Error::from(cause).during(format_args!("could not write \"{}\"", path.display()))
}

impl Writer {
    /// The file has another name until it is finished. Only its owner may read it.
    pub fn create(path: &Path, compression: Compression, header: &Header, steps: &[Step]) -> Result<Self> {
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
        };
        writer.put(&[&MAGIC[..], &FORMAT_VERSION.to_le_bytes()].concat())?;
        writer.section(HEADER, 0, &json(header))?;
        writer.section(SCHEMA, 0, &json(&steps)).map(|()| writer)
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.checksum.update(bytes);
        self.out.write_all(bytes).map_err(unwritable(&self.path))
    }

    fn section(&mut self, kind: u8, table: u32, plain: &[u8]) -> Result<()> {
        let compression = if matches!(kind, HEADER | FOOTER) { Compression::None } else { self.compression };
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
        self.put(
            &[
                &[kind, compression as u8][..],
                &table.to_le_bytes(),
                &(body.len() as u64).to_le_bytes(),
                &crc32fast::hash(&body).to_le_bytes(),
            ]
            .concat(),
        )?;
        self.put(&body)
    }

    /// Lines of COPY's text format, each with the row's id first.
    pub fn rows(&mut self, table: u32, lines: &[u8]) -> Result<()> {
        self.section(ROWS, table, lines)
    }

    pub fn ids(&mut self, table: u32, mut ids: RoaringTreemap) -> Result<()> {
        let mut bytes = Vec::new();
        ids.optimize();
        ids.serialize_into(&mut bytes)?;
        self.section(IDS, table, &bytes)
    }

    /// Returns the size of the file.
    pub fn finish(mut self, rows: u64) -> Result<u64> {
        self.section(
            FOOTER,
            0,
            &json(&Footer { sections: self.section_count, rows, crc32: self.checksum.clone().finalize() }),
        )?;
        let (path, out) = (&self.path, self.out);
        let publish = || {
            let file = out.into_inner()?;
            file.as_file().sync_all()?;
            let size_bytes = file.persist(path)?.metadata()?.len();
            File::open(folder_of(path))?.sync_all().map(|()| size_bytes)
        };
        publish().map_err(unwritable(path))
    }
}

#[derive(Clone, Copy)]
struct Section {
    offset: u64,
    length: u64,
    compression: u8,
    checksum: u32,
}

/// A file whose checksums have been verified.
pub struct Reader {
    source: Source,
    pub header: Header,
    pub steps: Vec<Step>,
}

struct Source {
    file: File,
    name: String,
    /// By their kind and their table.
    sections: HashMap<(u8, u32), Vec<Section>>,
}

impl Source {
    fn damage(&self, what: impl std::fmt::Display) -> Error {
        error!(DATA_CORRUPTED, "dump \"{}\" is damaged or incomplete: {what}", self.name)
    }

    fn scan(&mut self) -> Result<()> {
        let (mut input, mut start) = (BufReader::new(self.file.try_clone()?), [0; 12]);
        if input.read_exact(&mut start).is_err() || !start.starts_with(MAGIC) {
            return Err(error!(DATA_CORRUPTED, "\"{}\" is not a Hyrax dump", self.name)
                .hint("The files of pg_dump are restored with psql or pg_restore."));
        }
        let version = u32::from_le_bytes(*start.last_chunk().expect("12 bytes"));
        if version != FORMAT_VERSION {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "dump \"{}\" has format version {version}, and this Hyrax reads version {FORMAT_VERSION}",
                self.name
            );
        }
        let (mut checksum, mut offset, mut count) = (crc32fast::Hasher::new(), start.len() as u64, 0);
        checksum.update(&start);
        loop {
            let (mut head, mut body) = ([0; SECTION_HEADER_BYTES], Vec::new());
            input.read_exact(&mut head).map_err(|_| self.damage("it has no footer"))?;
            let number = |from: usize, to: usize| {
                head[from..to].iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
            };
            let section = Section {
                offset: offset + head.len() as u64,
                length: number(6, 14),
                compression: head[1],
                checksum: number(14, 18) as u32,
            };
            if section.length > self.file.metadata()?.len().saturating_sub(section.offset) {
                return Err(self.damage("it ends inside a section"));
            }
            offset = section.offset + section.length;
            self.sections.entry((head[0], number(2, 6) as u32)).or_default().push(section);
            if head[0] == FOOTER {
                let footer: Footer = self.json(FOOTER)?;
                let is_whole = footer.crc32 == checksum.finalize()
                    && footer.sections == count
                    && offset == self.file.metadata()?.len();
                return if is_whole { Ok(()) } else { Err(self.damage("it fails its checksum")) };
            }
            (&mut input).take(section.length).read_to_end(&mut body)?;
            checksum.update(&head);
            checksum.update(&body);
            count += 1;
        }
    }

    fn read(&self, section: Section) -> Result<Vec<u8>> {
        let (mut body, mut plain) = (vec![0; section.length as usize], Vec::new());
        self.file.read_exact_at(&mut body, section.offset)?;
        let decoder: Box<dyn Read> = match section.compression {
            _ if crc32fast::hash(&body) != section.checksum => return Err(self.damage("a section fails its checksum")),
            0 => return Ok(body),
            1 => Box::new(zstd::Decoder::with_buffer(&body[..])?),
            2 => Box::new(lz4_flex::frame::FrameDecoder::new(&body[..])),
            _ => return Err(self.damage("a section has an unknown compression")),
        };
        decoder.take(MOST_SECTION_BYTES).read_to_end(&mut plain).map_err(|cause| self.damage(cause))?;
        Ok(plain)
    }

    fn only(&self, kind: u8, table: u32) -> Result<Vec<u8>> {
        self.read(self.sections.get(&(kind, table)).ok_or_else(|| self.damage("a section is missing"))?[0])
    }

    fn json<T: DeserializeOwned>(&self, kind: u8) -> Result<T> {
        serde_json::from_slice(&self.only(kind, 0)?).map_err(|cause| self.damage(cause))
    }
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let file =
            File::open(path).map_err(|cause| Error::from(cause).during(format_args!("could not open \"{name}\"")))?;
        let mut source = Source { file, name, sections: HashMap::default() };
        source.scan()?;
        Ok(Self { header: source.json(HEADER)?, steps: source.json(SCHEMA)?, source })
    }

    pub fn name(&self) -> &str {
        &self.source.name
    }

    pub fn damage(&self, what: &str) -> Error {
        self.source.damage(what)
    }

    pub fn load(&self, table: u32) -> Option<&Load> {
        self.steps.iter().find_map(|step| {
            if let Action::Load(load) = &step.action { Some(load).filter(|load| load.file == table) } else { None }
        })
    }

    pub fn batches(&self, table: u32) -> impl Iterator<Item = Result<Vec<u8>>> {
        self.source.sections.get(&(ROWS, table)).into_iter().flatten().map(|&section| self.source.read(section))
    }

    pub fn ids(&self, table: u32) -> Result<RoaringTreemap> {
        RoaringTreemap::deserialize_from(&self.source.only(IDS, table)?[..]).map_err(|cause| self.source.damage(cause))
    }
}
