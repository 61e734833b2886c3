//! Runs `tests/slt/*.slt`. `compat-tests/test_scripts.py` checks their expected results against
//! PostgreSQL.

use std::pin::Pin;

use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::{Client, start};

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Failure(String);

impl AsyncDB for Client {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    fn run<'a: 'f, 's: 'f, 'f>(
        &'a mut self,
        sql: &'s str,
    ) -> Pin<Box<dyn Future<Output = Result<DBOutput<DefaultColumnType>, Failure>> + Send + 'f>>
    {
        Box::pin(async {
            let rows = self.rows(sql).await.map_err(|error| {
                Failure(error.as_db_error().map_or(error.to_string(), |error| {
                    format!("{} {}", error.code().code(), error.message())
                }))
            })?;
            Ok(DBOutput::Rows {
                types: vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)],
                rows,
            })
        })
    }

    fn shutdown<'a: 'f, 'f>(&'a mut self) -> Pin<Box<dyn Future<Output = ()> + Send + 'f>> {
        Box::pin(async {})
    }
}

#[tokio::test]
async fn every_script_passes() {
    let paths: Vec<_> =
        std::fs::read_dir("tests/slt").unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    for path in paths {
        let server = start();
        let url = server.url();
        let mut runner = Runner::new(|| async { Ok::<_, Failure>(Client::connect(&url).await) });
        runner
            .run_file_async(&path)
            .await
            .unwrap_or_else(|error| panic!("{}", error.display(false)));
    }
}
