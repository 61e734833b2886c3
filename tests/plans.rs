//! Plans that are searched for, run in parallel, or reused.

use crate::support::{Client, clients, start};

#[tokio::test]
async fn searched_joins_and_parallel_groups_agree_with_arithmetic() {
    let server = start();
    let client = Client::connect(&server.url()).await;
    client
        .run(
            "CREATE TABLE fact AS SELECT n, n % 100 AS a, n % 50 AS b FROM generate_series(1, \
             120000) n",
        )
        .await;
    client
        .run(
            "CREATE TABLE one AS SELECT n FROM generate_series(0, 1999) n; CREATE TABLE two AS \
             TABLE one",
        )
        .await;
    let query = "SELECT f.n % 2, count(*), sum(f.n) FROM one, two, fact f WHERE one.n = a AND a = \
                 two.n AND two.n = b GROUP BY 1 ORDER BY 1";
    let totals = [0, 1].map(|parity| {
        let rows = || (1..=120_000_i64).filter(move |n| n % 100 < 50 && n % 2 == parity);
        format!("{parity} {} {}", rows().count(), rows().sum::<i64>())
    });
    for workers in [0, 3] {
        client.run(&format!("SET max_parallel_workers_per_gather = {workers}")).await;
        assert_eq!(client.answer(query).await, totals.join(" "));
        assert_eq!(
            client.answer("SELECT count(DISTINCT a), sum(DISTINCT b) FROM fact WHERE n > 0").await,
            "100 1225"
        );
        let sizes =
            "SELECT count(f.n) AS size FROM one LEFT JOIN fact f ON f.a = one.n GROUP BY one.n";
        let histogram = format!("SELECT size, count(*) FROM ({sizes}) s GROUP BY 1 ORDER BY 1");
        assert_eq!(client.answer(&histogram).await, "0 1900 1200 100");
    }
}

#[tokio::test]
async fn a_reused_plan_serves_only_queries_that_mean_the_same() {
    let server = start();
    let client = Client::connect(&server.url()).await;
    client
        .run("CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 20), (2, 10)")
        .await;
    for _ in 0..4 {
        for (query, wanted) in [
            ("SELECT k, v FROM t ORDER BY 1 LIMIT 1", "1 20"),
            ("SELECT k, v FROM t ORDER BY 2 LIMIT 1", "2 10"),
            ("SELECT v + 1 FROM t WHERE k = 1", "21"),
            ("SELECT v + 2147483647 FROM t WHERE k = 2", "22003"),
            ("SELECT v + 2147483648 FROM t WHERE k = 2", "2147483658"),
            ("SELECT v + 1.5 FROM t WHERE k = 2", "11.5"),
        ] {
            assert_eq!(client.answer(query).await, wanted, "{query}");
        }
    }
    for (style, wanted) in
        [("MDY", "2003-01-02"), ("MDY", "2003-01-02"), ("MDY", "2003-01-02"), ("DMY", "2003-02-01")]
    {
        client.run(&format!("SET DateStyle = {style}")).await;
        assert_eq!(client.answer("SELECT date '1/2/2003'").await, wanted);
        let unnamed = client
            .0
            .query_typed("SELECT date '1/2/2003'::text, 'now'::timestamptz = now()", &[])
            .await
            .unwrap();
        assert_eq!((unnamed[0].get::<_, &str>(0), unnamed[0].get(1)), (wanted, true));
    }
    client.run("ALTER TABLE t ALTER v TYPE text").await;
    assert_eq!(client.answer("SELECT v + 1 FROM t WHERE k = 1").await, "42883");
}

#[tokio::test]
async fn a_list_of_parameters_holds_for_one_run() {
    let (_server, [client]) =
        clients("CREATE TABLE t AS SELECT n FROM generate_series(1, 100) n").await;
    let list: Vec<String> = (1..=20).map(|step| format!("$1 + {step}")).collect();
    let list = list.join(", ");
    client.run(&format!("PREPARE fixed (int) AS SELECT sum(n) FROM t WHERE n IN ({list})")).await;
    client
        .run(&format!("PREPARE varying (int) AS SELECT count(*) FROM t WHERE 50 IN ({list}, n)"))
        .await;
    for (call, answer) in
        [("fixed (0)", "210"), ("fixed (95)", "490"), ("varying (0)", "1"), ("varying (40)", "100")]
    {
        assert_eq!(client.answer(&format!("EXECUTE {call}")).await, answer, "{call}");
    }
}

#[tokio::test]
async fn a_query_that_was_taken_for_a_small_one_keeps_nobody_waiting() {
    let (server, [other]) =
        clients("CREATE TABLE t AS SELECT n FROM generate_series(1, 100) n").await;
    // Each condition is thought to keep one row, and keeps all.
    let conditions =
        ["a", "b", "c", "d", "e", "f"].map(|name| format!("{name}.n * 0 = 0")).join(" AND ");
    let endless = format!("SELECT count(*) FROM t a, t b, t c, t d, t e, t f WHERE {conditions}");
    let (count, mut tasks) = (std::thread::available_parallelism().unwrap().get(), Vec::new());
    for _ in 0..count {
        let (client, endless) = (Client::connect(&server.url()).await, endless.clone());
        tasks.push(tokio::spawn(async move { client.answer(&endless).await }));
    }
    let running =
        "FROM pg_stat_activity WHERE state = 'active' AND query LIKE 'SELECT count(*) FROM t a%'";
    while other.answer(&format!("SELECT count(*) {running}")).await != count.to_string() {}
    while !tasks.iter().all(|task| task.is_finished()) {
        other.run(&format!("SELECT pg_cancel_backend(pid) {running}")).await;
    }
    assert!(
        futures::future::join_all(tasks).await.into_iter().all(|answer| answer.unwrap() == "57014")
    );
}
