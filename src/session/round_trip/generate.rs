//! Random statements over a few tables whose names, and those of their columns, are apt to clash.

use rand::RngExt;
use rand::rngs::StdRng;

pub const SCHEMA: &str = r#"
    CREATE TYPE pair AS (gone int, a int, b int);
    ALTER TYPE pair DROP ATTRIBUTE gone;
    CREATE TABLE t (a int PRIMARY KEY, b int, p pair, list int[]);
    CREATE TABLE u (a int, b bigint, "C d" numeric(5, 1));
    CREATE SCHEMA other;
    CREATE TABLE other.t (a smallint, b int);
    CREATE TABLE excluded (a int UNIQUE, b int);
    CREATE VIEW v AS SELECT a, a + b AS b FROM t;
    CREATE FUNCTION rows_of(n int DEFAULT 1) RETURNS SETOF u
        LANGUAGE sql AS 'SELECT * FROM public.u';
    CREATE FUNCTION other.mix(x bigint, y int DEFAULT 2, z int DEFAULT 3) RETURNS int RETURN 1;
    CREATE FUNCTION most(VARIADIC numeric[]) RETURNS int RETURN 1"#;

/// Some are also the names of tables, of the routine that holds the statement, or of its parameter.
const NAMES: [&str; 7] = ["x", "y", "t", "u", "body", "t_1", "\"select\""];

pub struct Generator {
    random: StdRng,
    /// The items that an expression can see. Each has the columns `a` and `b`.
    items: Vec<&'static str>,
    ctes: Vec<&'static str>,
    has_parameter: bool,
}

impl Generator {
    pub fn new(random: StdRng) -> Self {
        Self { random, items: Vec::new(), ctes: Vec::new(), has_parameter: false }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())]
    }

    /// Each `E` becomes a number, `B` a condition, `Q` a query of the columns `a` and `b`, `F` an
    /// item of FROM, `R` the name of an item in scope, and `N` a new name. Only those after a `$`
    /// are replaced.
    fn fill(&mut self, forms: &[&str], depth: u32) -> String {
        let mut parts = self.pick(forms).split('$');
        let mut text = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let (letter, rest) = part.split_at(1);
            text += &match letter {
                "E" => self.number(depth),
                "B" => self.condition(depth),
                "Q" => self.query(depth.saturating_sub(1)),
                "F" => self.item(depth),
                "R" => self.pick(&self.items.clone()).to_owned(),
                _ => self.pick(&NAMES).to_owned(),
            };
            text += rest;
        }
        text
    }

    fn number(&mut self, depth: u32) -> String {
        if self.has_parameter && self.random.random_ratio(1, 12) {
            return self.pick(&["body.b", "$1"]).to_owned();
        }
        if self.items.is_empty() && (depth == 0 || self.random.random()) {
            return self.fill(&["1", "(-7)", "2.50", "NULL::int", "-3::int"], 0);
        }
        if depth == 0 || !self.items.is_empty() && self.random.random() {
            return self.fill(
                &["$R.a", "$R.b", "$R.a", "($R.*).b", "3", "length(to_json($R.*)::text)"],
                0,
            );
        }
        let forms = [
            "$E + $E * $E",
            "($E - ($E - $E))",
            "-($E)",
            "($E)::text::int",
            "CASE WHEN $B THEN $E ELSE $E END",
            "CASE $E WHEN 1 THEN $E END",
            "coalesce($E, $E)",
            "nullif($E, $E)",
            "greatest($E, $E)",
            "(ARRAY[$E, $E])[1]",
            "(ROW($E, $E)::pair).b",
            "(SELECT max(s.a) FROM ($Q) s)",
            "(ARRAY(SELECT s.b FROM ($Q) s))[2]",
            "other.mix(($E)::int, z => 4)",
            "most($E, $E)",
            "extract(year FROM date '2001-02-03' + ($E)::int)",
        ];
        self.fill(&forms, depth - 1)
    }

    fn condition(&mut self, depth: u32) -> String {
        if depth == 0 {
            return self.fill(&["$E = $E", "$E < $E", "$E IS NULL", "$E IN (1, 2.5)"], 0);
        }
        let forms = [
            "$B AND ($B OR NOT $B)",
            "($B) IS NOT TRUE",
            "$E BETWEEN $E AND $E",
            "$E IS NOT DISTINCT FROM $E",
            "($E, $E) >= ($E, $E)",
            "($E, $E) IN ($Q)",
            "($E, $E) < ALL ($Q)",
            "($E, $E) <> ($Q)",
            "NOT EXISTS ($Q)",
            "$E = ANY (ARRAY[1, 2])",
            "ROW($E, $E) IS NOT NULL",
            "($E)::varchar IN ('1', '2')",
            "$E = $E",
        ];
        self.fill(&forms, depth - 1)
    }

    /// Adds it to the scope, under a name that its neighbours from `first` on do not have.
    fn named_item(&mut self, depth: u32, first: usize) -> String {
        let free: Vec<&str> =
            NAMES.into_iter().filter(|name| !self.items[first..].contains(name)).collect();
        let name = self.pick(&free);
        let mut forms = vec!["t", "u", "other.t", "v", "ONLY excluded", "rows_of()"];
        forms.extend(self.ctes.clone());
        if depth > 0 {
            forms.extend(["LATERAL ($Q)"; 4]);
            forms.push("(t FULL JOIN u USING (a, b))");
        }
        let text = match self.random.random_range(0..8) {
            0 => format!(
                "{} {name} (a, b)",
                self.fill(&["generate_series(1, ($E)::int) WITH ORDINALITY"], 0)
            ),
            1 => format!("json_to_record('{{}}') {name} (a int, b int)"),
            2 => format!("{} {name} (b, a)", self.fill(&["t", "u", "rows_of(2)"], 0)),
            _ => format!("{} {name}", self.fill(&forms, depth)),
        };
        self.items.push(name);
        text
    }

    fn item(&mut self, depth: u32) -> String {
        let first = self.items.len();
        let left = self.named_item(depth, first);
        if self.random.random() {
            return left;
        }
        let right = self.named_item(depth, first);
        match self.pick(&[",", "JOIN", "LEFT JOIN", "LEFT JOIN", "FULL JOIN"]) {
            "," => format!("{left}, {right}"),
            join => {
                format!(
                    "{left} {join} {right} {}",
                    self.fill(&["ON $B", "USING (a)", "USING (b, a)"], depth.min(1))
                )
            }
        }
    }

    fn select(&mut self, depth: u32) -> String {
        let outer_count = self.items.len();
        let from = self.item(depth);
        let first_item = self.items[outer_count];
        let forms = [
            "$E AS a, $E AS b FROM # WHERE $B",
            "$E AS a, $E AS b FROM # ORDER BY 2 DESC, $E LIMIT 3 OFFSET 1",
            "DISTINCT $E AS a, $E AS b FROM # ORDER BY 1",
            "DISTINCT ON (1) $E AS a, $E AS b FROM # ORDER BY 1, 2 NULLS FIRST",
            "$E AS a, sum(@.b + $E) FILTER (WHERE $B) AS b FROM # GROUP BY 1 HAVING count(*) > 1",
            "@.a, count(DISTINCT @.b) + grouping(@.a) AS b FROM # GROUP BY ROLLUP (@.a, (@.b, $E))",
            "max(@.a) AS a, percentile_disc(0.5) WITHIN GROUP (ORDER BY @.b) AS b FROM #",
            "rank() OVER w AS a, sum($E) OVER (w ROWS 1 PRECEDING) AS b FROM # WINDOW w AS (ORDER \
             BY $E)",
            "generate_series(1, ($E)::int) AS a, $E AS b FROM # ORDER BY 1 FETCH FIRST 2 ROWS \
             WITH TIES",
        ];
        let text = self.fill(&forms, depth).replace('@', first_item).replace('#', &from);
        self.items.truncate(outer_count);
        format!("SELECT {text}")
    }

    pub fn query(&mut self, depth: u32) -> String {
        match self.random.random_range(0..if depth == 0 { 1 } else { 8 }) {
            1 => self.fill(
                &[
                    "($Q) UNION ($Q) ORDER BY 1",
                    "($Q) EXCEPT ALL ($Q)",
                    "($Q) UNION ALL SELECT NULL, '4'",
                ],
                depth,
            ),
            2 => {
                let forms = [
                    "(a, b) AS ($Q)",
                    "(a, b) AS MATERIALIZED (VALUES (1, 2), (3.5, NULL) ORDER BY column1 + 1)",
                    "(a, b) AS (SELECT 1, 2 UNION ALL SELECT a + 1, b FROM @ WHERE a < 3) CYCLE a \
                     SET m USING path",
                ];
                let name = self.pick(&["t", "c", "u"]);
                let table = self.fill(&forms, depth);
                let recursive = if table.contains('@') { "RECURSIVE " } else { "" };
                self.ctes.push(name);
                let select = self.select(depth - 1);
                self.ctes.pop();
                format!("WITH {recursive}{name} {} {select}", table.replace('@', name))
            }
            _ => self.select(depth),
        }
    }

    /// The statement that makes one definition.
    pub fn definition(&mut self) -> String {
        let (kind, depth) = (self.random.random_range(0..10), 2);
        self.items = if kind >= 5 { vec!["t"] } else { Vec::new() };
        self.has_parameter = matches!(kind, 4..=7);
        let body = |statement: String| {
            format!("CREATE FUNCTION body(b int) RETURNS void BEGIN ATOMIC {statement}; END")
        };
        match kind {
            0..=3 => format!("CREATE VIEW made AS {}", self.query(depth)),
            4 => body(self.fill(
                &[
                    "INSERT INTO u (b, a) $Q",
                    "INSERT INTO t (list[1], p.b) VALUES ($E, $E), (1, '2')",
                ],
                depth,
            )),
            5 => {
                let forms = [
                    "UPDATE t SET (a, p.a) = ($Q), list[1:2] = ARRAY[$E], b = DEFAULT WHERE $B \
                     RETURNING t, $E",
                    "DELETE FROM t WHERE $B RETURNING *",
                    "INSERT INTO excluded AS t VALUES (1) ON CONFLICT (a) DO UPDATE SET b = \
                     excluded.b + $E WHERE $B",
                    "MERGE INTO t USING u s ON $B WHEN MATCHED AND $B THEN UPDATE SET b = $E WHEN \
                     MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT (a) VALUES (s.b)",
                ];
                body(self.fill(&forms, depth))
            }
            6 => body(self.fill(
                &["UPDATE v t SET a = $E WHERE $B", "DELETE FROM t USING u WHERE t.a = u.b AND $B"],
                depth,
            )),
            7 => {
                self.items.clear();
                self.fill(&["CREATE FUNCTION body(b int) RETURNS numeric RETURN $E"], depth + 1)
            }
            8 => self.fill(&["CREATE POLICY made ON t USING ($B) WITH CHECK ($B)"], depth),
            _ => self.fill(
                &[
                    "ALTER TABLE t ADD CONSTRAINT made CHECK ($B)",
                    "CREATE INDEX made ON t (($E)) WHERE $B",
                ],
                1,
            ),
        }
    }
}
