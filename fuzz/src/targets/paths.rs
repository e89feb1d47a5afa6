//! A path that passes with no credential must not be a closed route's under any reading. A second
//! line, if there is one, is the closed route's own `path`.

use std::sync::LazyLock;

use countersign::internals::Loaded;
use percent_encoding::percent_decode;

/// Literal routes have a table of their own, since the router takes other steps with no pattern.
const CLOSED: [&[&str]; 3] =
    [&["/admin"], &["/{id}/admin"], &["/a/{id}/b/{id}", "/a/b/c", "/s/{id}/admin"]];
const OPEN: &str = "{ path = '/', auth = 'anonymous', upstream = 'http://127.0.0.1:1' }";
const MORE_OPEN: &str = "{ path = '/a', auth = 'anonymous', upstream = 'http://127.0.0.1:1/base' },
    { path = '/s/{id}', auth = 'anonymous', upstream = 'http://127.0.0.1:1', strip_prefix = true }";

static TABLES: LazyLock<[Loaded; 3]> = LazyLock::new(|| {
    std::array::from_fn(|index| {
        let open = if index == 2 { format!("{OPEN}, {MORE_OPEN}") } else { OPEN.into() };
        table(&open, CLOSED[index]).unwrap_or_else(|report| panic!("{report}"))
    })
});

pub fn run(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let (rest, own) = text.split_once('\n').map_or((text, None), |(rest, own)| (rest, Some(own)));
    let path = format!("/{rest}");
    // The request line has already lost its query, and can hold no space.
    if path.contains(|letter| letter <= ' ' || "?#".contains(letter)) {
        return;
    }
    let Some(own) = own else {
        return TABLES.iter().zip(CLOSED).for_each(|(table, closed)| check(table, closed, &path));
    };
    let is_plain = |name: &str| name == "{id}" || name.bytes().all(|it| it.is_ascii_lowercase());
    match table(OPEN, &[own]) {
        Ok(table) if own.split('/').all(is_plain) => check(&table, &[own], &path),
        Ok(table) => drop(table.route(&path)),
        Err(report) => assert!(report.contains(": error: "), "refused with no reason"),
    }
}

fn table(open: &str, closed: &[&str]) -> Result<Loaded, String> {
    let route = |path: &&str| {
        let path = serde_json::Value::from(*path);
        format!("{{ path = {path}, auth = 'a', upstream = 'http://127.0.0.1:1' }}")
    };
    let text = format!(
        "listen.address = '127.0.0.1:0'
        auth.a = {{ scheme = 'bearer', tokens.a = 'a-token-that-is-never-sent' }}
        route = [{open}, {}]",
        closed.iter().map(route).collect::<Vec<_>>().join(", ")
    );
    Loaded::parse("fuzz.toml".as_ref(), text)
}

fn check(table: &Loaded, closed: &[&str], path: &str) {
    if !table.is_open(path) {
        return assert_ne!(table.route(path), Some("/"), "{path}");
    }
    // Some servers split the path before they decode it, and others after.
    let mut whole = path.as_bytes().to_vec();
    let mut split: Vec<Vec<u8>> = path.split('/').skip(1).map(Vec::from).collect();
    for _ in 0..3 {
        for route in closed {
            assert!(!matches(route, &segments(&whole)), "{path} could be {route}");
            assert!(!matches(route, &split), "{path} could be {route}");
        }
        for text in split.iter_mut().chain([&mut whole]) {
            *text = percent_decode(text).collect();
        }
    }
}

fn matches(route: &str, segments: &[impl AsRef<[u8]>]) -> bool {
    let mut segments = segments.iter().map(AsRef::as_ref);
    route.split('/').filter(|name| !name.is_empty()).all(|name| {
        segments.next().is_some_and(|segment| match name {
            "{id}" => !segment.is_empty(),
            _ => segment.eq_ignore_ascii_case(name.as_bytes()),
        })
    })
}

/// As the most lenient server reads them.
fn segments(path: &[u8]) -> Vec<&[u8]> {
    let mut segments = Vec::new();
    for segment in path.split(|byte| b"/\\".contains(byte)) {
        match segment.split(|&byte| byte == b';').next().unwrap_or_default() {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    segments
}
