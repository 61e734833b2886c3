//! No value gets deep enough to overflow the stack, or large enough through shared parts to hang
//! its session.

use crate::support::clients;

const WRAPPERS: &str = "
    CREATE FUNCTION by_outputs(v anyelement, OUT a anyelement, OUT b int) LANGUAGE plpgsql AS \
                        'BEGIN a := v; END';
    CREATE FUNCTION by_query(v anyelement) RETURNS record LANGUAGE sql AS 'SELECT v, 1'";

fn repeated(declarations: &str, start: &str, step: &str) -> String {
    format!(
        "DO $$DECLARE {declarations}; BEGIN {start}; FOR i IN 1..100000 LOOP {step}; END LOOP; \
         END$$"
    )
}

#[tokio::test]
async fn each_way_to_deepen_a_record_meets_the_limit() {
    let (_server, [client]) = clients(WRAPPERS).await;
    for step in [
        "r := ROW(r)",
        "r := ROW(ARRAY[r])",
        "SELECT r AS inner INTO r",
        "r.f1 := r",
        "r := by_outputs(r)",
        "r := by_query(r)",
        "r := information_schema._pg_expandarray(ARRAY[r])",
    ] {
        assert_eq!(
            client.answer(&repeated("r record", "r := ROW(ROW(1))", step)).await,
            "54001",
            "{step}"
        );
    }
}

#[tokio::test]
async fn each_way_to_deepen_jsonb_meets_the_limit() {
    let (_server, [client]) = clients("").await;
    for step in [
        "j := jsonb_path_query_array(j, 'strict $')",
        "j := jsonb_set('[0]', '{0}', j)",
        "j := jsonb_insert('[]', '{0}', j)",
        "j[0] := j",
        "j := jsonb_build_array(j)",
    ] {
        let start = "j := (repeat('[', 2990) || repeat(']', 2990))::jsonb";
        assert_eq!(client.answer(&repeated("j jsonb", start, step)).await, "54001", "{step}");
    }
}

#[tokio::test]
async fn shared_parts_count_as_often_as_they_occur() {
    let (_server, [client]) = clients("").await;
    for (declarations, start, step) in [
        ("r record", "r := ROW(repeat('x', 1000000))", "r := ROW(r, r)"),
        ("r record", "r := ROW(to_jsonb(repeat('x', 1000000)))", "r := ROW(ARRAY[r, r])"),
        (
            "j jsonb",
            "j := jsonb_build_array(repeat('x', 1000000))",
            "j := jsonb_insert(j, '{0}', j)",
        ),
        (
            "j jsonb",
            "j := to_jsonb(repeat('x', 1000000))",
            "j := jsonb_path_query_array(j, 'strict $.**')",
        ),
    ] {
        assert_eq!(client.answer(&repeated(declarations, start, step)).await, "54000", "{step}");
    }
}

/// `descend` recurses until the stack is used up. On the way back each level tries the work, until
/// one has room to finish it.
#[tokio::test]
async fn the_deepest_values_can_be_used_at_the_end_of_the_stack() {
    let (_server, [client]) = clients(
        "CREATE FUNCTION descend(r anyelement, j jsonb, work text) RETURNS text LANGUAGE plpgsql \
         AS $$
         DECLARE outcome text;
         BEGIN
             RETURN descend(r, j, work);
         EXCEPTION WHEN statement_too_complex THEN
             EXECUTE work INTO outcome USING r, j;
             RETURN outcome;
         END$$;
         CREATE FUNCTION try(work text) RETURNS text LANGUAGE plpgsql AS $$
         DECLARE j jsonb := repeat('{\"a\":', 3000) || 1 || repeat('}', 3000); r record := ROW(j);
         BEGIN
             FOR i IN 1..2999 LOOP r := ROW(r); END LOOP;
             RETURN descend(r, j, work);
         END$$",
    )
    .await;
    client.run("SET work_mem = '64kB'").await;
    for (work, outcome) in [
        ("SELECT $1 = $1 AND $2 = $2 AND $2 @> $2", "true"),
        (
            "SELECT count(*) FROM (SELECT DISTINCT $1, $2, g FROM generate_series(1, 2) g) hashed",
            "2",
        ),
        (
            "SELECT count(r) FROM (SELECT $1 AS r FROM generate_series(1, 3) g ORDER BY 1, g \
             OFFSET 0) spilled",
            "3",
        ),
        ("SELECT $2::text::jsonb = jsonb_strip_nulls($2)", "true"),
    ] {
        assert_eq!(client.answer(&format!("SELECT try('{work}')")).await, outcome, "{work}");
    }
}
