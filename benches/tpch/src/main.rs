//! Writes TPC-H's tables at scale 1, and its queries with their placeholders, into the current
//! folder.

use std::fmt::Display;
use std::fs::File;
use std::io::{BufWriter, Result, Write};

use tpchgen::generators::*;

fn write(table: &str, rows: impl Iterator<Item = impl Display>) -> Result<()> {
    let mut out = BufWriter::new(File::create(format!("{table}.tbl"))?);
    for row in rows {
        writeln!(out, "{}", row.to_string().trim_end_matches('|'))?;
    }
    out.flush()
}

fn main() -> Result<()> {
    write("region", RegionGenerator::new(1.0, 1, 1).iter())?;
    write("nation", NationGenerator::new(1.0, 1, 1).iter())?;
    write("part", PartGenerator::new(1.0, 1, 1).iter())?;
    write("supplier", SupplierGenerator::new(1.0, 1, 1).iter())?;
    write("partsupp", PartSuppGenerator::new(1.0, 1, 1).iter())?;
    write("customer", CustomerGenerator::new(1.0, 1, 1).iter())?;
    write("orders", OrderGenerator::new(1.0, 1, 1).iter())?;
    write("lineitem", LineItemGenerator::new(1.0, 1, 1).iter())?;
    (1..=22).try_for_each(|number| {
        std::fs::write(format!("{number}.sql"), tpchgen::q_and_a::queries::query(number).unwrap_or_default())
    })
}
