//! The table of built-in types. OIDs, names and lengths are PostgreSQL's.

use std::sync::LazyLock;

use super::{
    Io, Type, TypmodRules, array, bits, datetime, enumeration, hstore, json, network, numeric,
    range, record, scalar, system, text,
};

/// Decides which types can meet in a UNION or a CASE, and which is preferred among overloads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Category {
    Array = b'A',
    Boolean = b'B',
    Composite = b'C',
    DateTime = b'D',
    Enum = b'E',
    Numeric = b'N',
    Pseudo = b'P',
    String = b'S',
    Timespan = b'T',
    Network = b'I',
    Range = b'R',
    BitString = b'V',
    User = b'U',
    Unknown = b'X',
    Internal = b'Z',
}

/// What is known of a built-in type.
pub struct TypeInfo {
    pub ty: Type,
    pub array: Option<Type>,
    /// The name in `pg_type`, such as `int4`.
    pub name: &'static str,
    /// The name in messages and printed SQL, such as `integer`.
    pub sql_name: &'static str,
    /// In bytes, or negative if it varies.
    pub length: i16,
    pub category: Category,
    /// Whether overload resolution favours it within its category.
    pub is_preferred: bool,
    /// Whether values can be sorted, grouped and indexed.
    pub is_ordered: bool,
    pub io: Io,
    pub typmod: Option<TypmodRules>,
}

impl TypeInfo {
    const fn preferred(self) -> Self {
        Self { is_preferred: true, ..self }
    }

    const fn unordered(self) -> Self {
        Self { is_ordered: false, ..self }
    }

    const fn with_typmod(self, rules: TypmodRules) -> Self {
        Self { typmod: Some(rules), ..self }
    }
}

macro_rules! types {
    ($(
        $constant:ident $oid:literal $array:literal $name:literal $sql_name:literal
        $length:literal $category:ident $io:path $(, $option:ident($($argument:path)?))*;
    )*) => {
        impl Type {
            $(pub const $constant: Type = Type::of($oid);)*
        }

        static TYPES: &[TypeInfo] = &[$(TypeInfo {
            ty: Type::$constant,
            array: if $array == 0 { None } else { Some(Type::of($array)) },
            name: $name,
            sql_name: $sql_name,
            length: $length,
            category: Category::$category,
            is_preferred: false,
            is_ordered: true,
            io: $io,
            typmod: None,
        }$(.$option($($argument)?))*),*];
    };
}

// The constant, the OID, the OID of the array type or 0, the name in `pg_type`, the name in SQL,
// the length, the category and the formats. Options follow after commas.
types! {
    BOOL 16 1000 "bool" "boolean" 1 Boolean scalar::BOOL, preferred();
    BYTEA 17 1001 "bytea" "bytea" -1 User text::BYTEA;
    CHAR 18 1002 "char" "\"char\"" 1 Internal text::SINGLE_BYTE;
    NAME 19 1003 "name" "name" 64 String text::TEXT;
    INT8 20 1016 "int8" "bigint" 8 Numeric scalar::INTEGER;
    INT2 21 1005 "int2" "smallint" 2 Numeric scalar::INTEGER;
    INT2VECTOR 22 1006 "int2vector" "int2vector" -1 Array system::VECTOR;
    INT4 23 1007 "int4" "integer" 4 Numeric scalar::INTEGER;
    REGPROC 24 1008 "regproc" "regproc" 4 Numeric scalar::OBJECT_NAME;
    TEXT 25 1009 "text" "text" -1 String text::TEXT, preferred();
    OID 26 1028 "oid" "oid" 4 Numeric scalar::OID, preferred();
    TID 27 1010 "tid" "tid" 6 User system::TID;
    XID 28 1011 "xid" "xid" 4 User scalar::OID;
    CID 29 1012 "cid" "cid" 4 User scalar::OID;
    OIDVECTOR 30 1013 "oidvector" "oidvector" -1 Array system::VECTOR;
    JSON 114 199 "json" "json" -1 User json::JSON, unordered();
    PG_NODE_TREE 194 0 "pg_node_tree" "pg_node_tree" -1 Internal text::TEXT;
    CIDR 650 651 "cidr" "cidr" -1 Network network::IO;
    FLOAT4 700 1021 "float4" "real" 4 Numeric scalar::FLOAT;
    FLOAT8 701 1022 "float8" "double precision" 8 Numeric scalar::FLOAT, preferred();
    UNKNOWN 705 0 "unknown" "unknown" -2 Unknown text::TEXT;
    INET 869 1041 "inet" "inet" -1 Network network::IO, preferred();
    ACLITEM 1033 1034 "aclitem" "aclitem" 12 User text::TEXT;
    BPCHAR 1042 1014 "bpchar" "character" -1 String text::TEXT, with_typmod(text::CHAR_LENGTH);
    VARCHAR 1043 1015 "varchar" "character varying" -1 String text::TEXT,
        with_typmod(text::VARCHAR_LENGTH);
    DATE 1082 1182 "date" "date" 4 DateTime datetime::DATE;
    TIME 1083 1183 "time" "time without time zone" 8 DateTime datetime::TIME,
        with_typmod(datetime::PRECISION);
    TIMESTAMP 1114 1115 "timestamp" "timestamp without time zone" 8 DateTime datetime::TIMESTAMP,
        with_typmod(datetime::PRECISION);
    TIMESTAMPTZ 1184 1185 "timestamptz" "timestamp with time zone" 8 DateTime datetime::TIMESTAMP,
        preferred(), with_typmod(datetime::PRECISION);
    INTERVAL 1186 1187 "interval" "interval" 16 Timespan datetime::INTERVAL,
        preferred(), with_typmod(datetime::INTERVAL_FIELDS);
    TIMETZ 1266 1270 "timetz" "time with time zone" 12 DateTime datetime::TIMETZ,
        with_typmod(datetime::TIMETZ_PRECISION);
    BIT 1560 1561 "bit" "bit" -1 BitString bits::IO, with_typmod(bits::FIXED_LENGTH);
    VARBIT 1562 1563 "varbit" "bit varying" -1 BitString bits::IO,
        preferred(), with_typmod(bits::VARYING_LENGTH);
    NUMERIC 1700 1231 "numeric" "numeric" -1 Numeric numeric::IO, with_typmod(numeric::PRECISION);
    REFCURSOR 1790 2201 "refcursor" "refcursor" -1 User text::TEXT;
    REGPROCEDURE 2202 2207 "regprocedure" "regprocedure" 4 Numeric scalar::OBJECT_NAME;
    REGOPER 2203 2208 "regoper" "regoper" 4 Numeric scalar::OBJECT_NAME;
    REGOPERATOR 2204 2209 "regoperator" "regoperator" 4 Numeric scalar::OBJECT_NAME;
    REGCLASS 2205 2210 "regclass" "regclass" 4 Numeric scalar::OBJECT_NAME;
    REGTYPE 2206 2211 "regtype" "regtype" 4 Numeric scalar::OBJECT_NAME;
    RECORD 2249 2287 "record" "record" -1 Pseudo record::IO;
    CSTRING 2275 1263 "cstring" "cstring" -2 Pseudo text::TEXT, unordered();
    ANY 2276 0 "any" "\"any\"" 4 Pseudo scalar::ABSTRACT;
    ANYARRAY 2277 0 "anyarray" "anyarray" -1 Pseudo array::IO;
    VOID 2278 0 "void" "void" 4 Pseudo text::TEXT, unordered();
    TRIGGER 2279 0 "trigger" "trigger" 4 Pseudo scalar::ABSTRACT;
    INTERNAL 2281 0 "internal" "internal" 8 Pseudo scalar::ABSTRACT;
    ANYELEMENT 2283 0 "anyelement" "anyelement" 4 Pseudo scalar::ABSTRACT;
    ANYNONARRAY 2776 0 "anynonarray" "anynonarray" 4 Pseudo scalar::ABSTRACT;
    UUID 2950 2951 "uuid" "uuid" 16 User scalar::UUID;
    PG_LSN 3220 3221 "pg_lsn" "pg_lsn" 8 User system::LSN;
    PG_NDISTINCT 3361 0 "pg_ndistinct" "pg_ndistinct" -1 Internal text::TEXT;
    PG_DEPENDENCIES 3402 0 "pg_dependencies" "pg_dependencies" -1 Internal text::TEXT;
    ANYENUM 3500 0 "anyenum" "anyenum" 4 Pseudo enumeration::IO;
    REGCONFIG 3734 3735 "regconfig" "regconfig" 4 Numeric scalar::OBJECT_NAME;
    REGDICTIONARY 3769 3770 "regdictionary" "regdictionary" 4 Numeric scalar::OBJECT_NAME;
    JSONB 3802 3807 "jsonb" "jsonb" -1 User json::JSONB;
    ANYRANGE 3831 0 "anyrange" "anyrange" -1 Pseudo range::IO;
    INT4RANGE 3904 3905 "int4range" "int4range" -1 Range range::IO;
    NUMRANGE 3906 3907 "numrange" "numrange" -1 Range range::IO;
    TSRANGE 3908 3909 "tsrange" "tsrange" -1 Range range::IO;
    TSTZRANGE 3910 3911 "tstzrange" "tstzrange" -1 Range range::IO;
    DATERANGE 3912 3913 "daterange" "daterange" -1 Range range::IO;
    INT8RANGE 3926 3927 "int8range" "int8range" -1 Range range::IO;
    JSONPATH 4072 4073 "jsonpath" "jsonpath" -1 User json::path::IO, unordered();
    REGNAMESPACE 4089 4090 "regnamespace" "regnamespace" 4 Numeric scalar::OBJECT_NAME;
    REGROLE 4096 4097 "regrole" "regrole" 4 Numeric scalar::OBJECT_NAME;
    REGCOLLATION 4191 4192 "regcollation" "regcollation" 4 Numeric scalar::OBJECT_NAME;
    PG_MCV_LIST 5017 0 "pg_mcv_list" "pg_mcv_list" -1 Internal text::TEXT;
    XID8 5069 271 "xid8" "xid8" 8 User scalar::INTEGER;
    ANYCOMPATIBLE 5077 0 "anycompatible" "anycompatible" 4 Pseudo scalar::ABSTRACT;
    ANYCOMPATIBLEARRAY 5078 0 "anycompatiblearray" "anycompatiblearray" -1 Pseudo scalar::ABSTRACT;
    ANYCOMPATIBLENONARRAY 5079 0 "anycompatiblenonarray" "anycompatiblenonarray" 4 Pseudo
        scalar::ABSTRACT;
    ANYCOMPATIBLERANGE 5080 0 "anycompatiblerange" "anycompatiblerange" -1 Pseudo scalar::ABSTRACT;
    CITEXT 16200 16201 "citext" "citext" -1 String text::TEXT;
    HSTORE 16202 16203 "hstore" "hstore" -1 User hstore::IO;
}

impl Type {
    pub const RECORD_ARRAY: Type = Type::of(2287);

    /// Finds a type by its name in `pg_type`, which for an array begins with an underscore.
    pub fn builtin(name: &str) -> Option<Type> {
        match name.strip_prefix('_') {
            Some(element) => TYPES.iter().find(|info| info.name == element)?.array,
            None => TYPES.iter().find(|info| info.name == name).map(|info| info.ty),
        }
    }
}

pub fn builtin_types() -> &'static [TypeInfo] {
    TYPES
}

/// The entry of a type, or for an array that of its element.
#[inline]
pub fn lookup(ty: Type) -> Option<&'static TypeInfo> {
    static POSITIONS: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut positions = vec![u8::MAX; super::Oid::FIRST_USER.0 as usize];
        for (position, info) in TYPES.iter().enumerate() {
            positions[info.ty.0 as usize] = position as u8;
            if let Some(array) = info.array {
                positions[array.0 as usize] = position as u8;
            }
        }
        positions
    });
    TYPES.get(usize::from(*POSITIONS.get(ty.0 as usize)?))
}

/// Whether PostgreSQL has a type of this name that Hyrax lacks.
pub fn is_absent_type(name: &str) -> bool {
    #[rustfmt::skip]
    const ABSENT: &[&str] = &[
        "macaddr", "macaddr8", "money", "xml", "tsvector", "tsquery",
        "point", "line", "lseg", "box", "path", "polygon", "circle",
        "int4multirange", "int8multirange", "nummultirange", "datemultirange", "tsmultirange",
        "tstzmultirange", "anymultirange", "anycompatiblemultirange",
        "event_trigger", "pg_snapshot", "txid_snapshot",
    ];
    ABSENT.contains(&name)
}
