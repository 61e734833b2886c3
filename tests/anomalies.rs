//! One script for each anomaly, played at each level. The outcomes are those of PostgreSQL.

use crate::support::clients;

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

/// Each step is a session and a statement. One that begins with `&` waits until the next step has
/// run. Returns the answers that were not empty, and then the table.
async fn play(level: &str, steps: &[(usize, &str)]) -> String {
    let (_server, sessions) = clients::<4>(
        "CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 10), (2, 20)",
    )
    .await;
    for session in &sessions[..3] {
        session.run(&format!("BEGIN ISOLATION LEVEL {level}")).await;
    }
    let (mut answers, mut steps) = (Vec::new(), steps.iter());
    while let Some(&(session, sql)) = steps.next() {
        let Some(waiting) = sql.strip_prefix('&') else {
            answers.push(sessions[session].answer(sql).await);
            continue;
        };
        let &(other, release) = steps.next().unwrap();
        let release = async {
            sessions[3].await_waiters(1).await;
            sessions[other].answer(release).await
        };
        answers.extend(<[_; 2]>::from(tokio::join!(sessions[session].answer(waiting), release)));
    }
    answers.push(sessions[3].answer("SELECT v FROM t ORDER BY k").await);
    answers.retain(|answer| !answer.is_empty());
    answers.join(", ")
}

async fn check(steps: &[(usize, &str)], outcomes: [&str; 3]) {
    for (level, outcome) in LEVELS.into_iter().zip(outcomes) {
        assert_eq!(play(level, steps).await, outcome, "at {level}");
    }
}

#[tokio::test]
async fn dirty_write() {
    let steps =
        [(0, "UPDATE t SET v = 11"), (1, "&UPDATE t SET v = 12"), (0, "COMMIT"), (1, "COMMIT")];
    check(&steps, ["12 12", "40001, 11 11", "40001, 11 11"]).await;
}

#[tokio::test]
async fn dirty_read() {
    check(
        &[(0, "UPDATE t SET v = 11"), (1, "SELECT sum(v) FROM t"), (0, "ROLLBACK")],
        ["30, 10 20"; 3],
    )
    .await;
}

#[tokio::test]
async fn lost_update() {
    let read = "SELECT v FROM t WHERE k = 1";
    let steps = [
        (0, read),
        (1, read),
        (0, "UPDATE t SET v = 11 WHERE k = 1"),
        (1, "&UPDATE t SET v = 15 WHERE k = 1"),
        (0, "COMMIT"),
        (1, "COMMIT"),
    ];
    check(&steps, ["10, 10, 15 20", "10, 10, 40001, 11 20", "10, 10, 40001, 11 20"]).await;
}

#[tokio::test]
async fn read_skew() {
    let steps = [
        (0, "SELECT v FROM t WHERE k = 1"),
        (1, "UPDATE t SET v = 15"),
        (1, "COMMIT"),
        (0, "SELECT v FROM t WHERE k = 2"),
    ];
    check(&steps, ["10, 15, 15 15", "10, 20, 15 15", "10, 20, 15 15"]).await;
}

#[tokio::test]
async fn phantom() {
    let count = "SELECT count(*) FROM t WHERE k > 1";
    check(
        &[(0, count), (1, "INSERT INTO t VALUES (3, 30)"), (1, "COMMIT"), (0, count)],
        ["1, 2, 10 20 30", "1, 1, 10 20 30", "1, 1, 10 20 30"],
    )
    .await;
}

#[tokio::test]
async fn write_skew() {
    let sum = "SELECT sum(v) FROM t";
    let steps = [
        (0, sum),
        (1, sum),
        (0, "UPDATE t SET v = 0 WHERE k = 1"),
        (1, "UPDATE t SET v = 0 WHERE k = 2"),
        (0, "COMMIT"),
        (1, "COMMIT"),
    ];
    check(&steps, ["30, 30, 0 0", "30, 30, 0 0", "30, 30, 40001, 0 20"]).await;
}

#[tokio::test]
async fn write_skew_over_a_range() {
    let count = "SELECT count(*) FROM t WHERE k BETWEEN 5 AND 9";
    let steps = [
        (0, count),
        (1, count),
        (0, "INSERT INTO t VALUES (5, 5)"),
        (1, "INSERT INTO t VALUES (6, 6)"),
        (0, "COMMIT"),
        (1, "COMMIT"),
    ];
    check(&steps, ["0, 0, 10 20 5 6", "0, 0, 10 20 5 6", "0, 0, 40001, 10 20 5"]).await;
}

#[tokio::test]
async fn read_only_anomaly() {
    let sum = "SELECT sum(v) FROM t";
    let steps = [
        (0, sum),
        (1, "UPDATE t SET v = 25 WHERE k = 2"),
        (1, "COMMIT"),
        (2, sum),
        (2, "COMMIT"),
        (0, "UPDATE t SET v = 0 WHERE k = 1"),
        (0, "COMMIT"),
    ];
    check(&steps, ["30, 35, 0 25", "30, 35, 0 25", "30, 35, 40001, 10 25"]).await;
}

#[tokio::test]
async fn disjoint_keys_never_conflict() {
    let steps = [
        (0, "UPDATE t SET v = v + 1 WHERE k = 1"),
        (1, "UPDATE t SET v = v + 1 WHERE k = 2"),
        (0, "COMMIT"),
        (1, "COMMIT"),
    ];
    check(&steps, ["11 21"; 3]).await;
}

#[tokio::test]
async fn a_writer_that_waited_rechecks_its_join() {
    let joined =
        "&UPDATE t SET v = t.v + 1 FROM (VALUES (10), (20)) AS wanted (v) WHERE t.v = wanted.v";
    check(
        &[(0, "UPDATE t SET v = 50 WHERE k = 1"), (1, joined), (0, "COMMIT"), (1, "COMMIT")],
        ["50 21", "40001, 50 20", "40001, 50 20"],
    )
    .await;
}
