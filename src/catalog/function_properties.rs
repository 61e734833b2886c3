//! What the layers above may assume of a built-in, beyond its signature and its volatility.
//!
//! No code decides by a function's name: it asks for a property, which the built-in's family
//! declares beside its body. A user's routine has none, whatever it is called.

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct FunctionProperties: u32 {
        // For the planner and the executor.

        /// The aggregate of the least value, which is the first in an index.
        const MIN = 1;
        /// The aggregate of the greatest value, which is the last in an index.
        const MAX = 1 << 1;
        /// LIKE. A fixed prefix of the pattern bounds the values that match.
        const LIKE = 1 << 2;
        /// NOT LIKE.
        const NOT_LIKE = 1 << 3;
        /// It costs no more than a pass over its arguments and its result.
        const LINEAR = 1 << 4;
        /// `||`, which is linear for strings.
        const CONCATENATES = 1 << 5;

        // For printing.

        /// In FROM, several calls of it are written as one with several arrays.
        const UNNEST = 1 << 6;
        /// It makes a range of a user's type, and is written with that type's name.
        const RANGE_CONSTRUCTOR = 1 << 7;

        // For a follower, which answers only what its primary would answer alike.

        /// It tells of one server or one session.
        const SERVER_SPECIFIC = 1 << 8;
        /// PostgreSQL does not have it.
        const HYRAX_ONLY = 1 << 9;
        /// It is volatile, but changes nothing.
        const NO_SIDE_EFFECTS = 1 << 10;
        /// It gives the name of the session's role.
        const NAMES_USER = 1 << 11;
        /// It treats text alike in every encoding.
        const ENCODING_PROOF = 1 << 12;
        /// It is no [`super::Comparison`], but still depends on the order of its arguments' values.
        const ORDERS_ARGUMENTS = 1 << 13;
        /// An aggregate that only counts its inputs, so that their order never shows.
        const COUNTS = 1 << 14;
        /// It changes or ignores the case of letters.
        const FOLDS_CASE = 1 << 15;
        /// Its second argument is a regular expression.
        const TAKES_REGEX = 1 << 16;
        /// Its result depends on what its regular expression has matched, not just on whether.
        const EXTRACTS_MATCH = 1 << 17;
        /// It turns a pattern of SIMILAR TO into a regular expression.
        const TRANSLATES_SIMILAR = 1 << 18;
        /// Its second argument is a template, some of whose keywords depend on the locale.
        const TAKES_TEMPLATE = 1 << 19;
        /// It checks the domains among the fields of its result.
        const POPULATES_RECORD = 1 << 20;
    }
}
