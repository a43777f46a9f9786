use std::os::unix::fs::symlink;

use super::*;

fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    root
}

fn listing(root: &Path) -> Listing {
    list(root, InnerSymlinks::Kept, &mut |path| {
        path.to_string_lossy().ends_with("ignore")
    })
    .unwrap()
}

fn files(root: &Path) -> Vec<String> {
    let files = listing(root)
        .entries
        .into_iter()
        .filter(|(_, kind)| *kind == Kind::File);
    files.map(|(path, _)| path.display().to_string()).collect()
}

#[test]
fn the_innermost_rule_wins_and_flameignore_wins_over_all() {
    let root = tree(&[
        (".gitignore", "*.log\ndata/\n/top.txt\n!.env\n"),
        (".flameignore", "!data/\n!.env.test\nnotes.md\n"),
        ("sub/.gitignore", "!kept.log\n"),
        (".env", ""),
        (".env.test", ""),
        ("a.log", ""),
        ("data/rows.csv", ""),
        ("notes.md", ""),
        ("sub/kept.log", ""),
        ("sub/top.txt", ""),
        ("top.txt", ""),
    ]);
    assert_eq!(
        files(root.path()),
        [".env.test", "data/rows.csv", "sub/kept.log", "sub/top.txt"]
    );
    let groups = ".env (may hold secrets); a.log, top.txt (.gitignore); notes.md (.flameignore).";
    assert!(listing(root.path()).note().unwrap().contains(groups));
}

#[test]
fn a_repository_s_rules_reach_a_project_inside_it_unless_they_ignore_it_whole() {
    let root = tree(&[
        (".git/HEAD", ""),
        (".gitignore", "*.log\nscratch\n"),
        ("apps/one/a.log", ""),
        ("apps/one/a.py", ""),
        ("scratch/two/b.log", ""),
    ]);
    assert_eq!(files(&root.path().join("apps/one")), ["a.py"]);
    assert_eq!(files(&root.path().join("scratch/two")), ["b.log"]);
}

#[test]
fn an_ignore_file_reads_the_same_however_it_was_saved() {
    let root = tree(&[("a.log", ""), ("b.py", ""), ("c.tmp", "")]);
    let utf16 = "\u{feff}*.log\r\n*.tmp"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        utf16,
        b"\xef\xbb\xbf*.log \r\n*.tmp\r\n".to_vec(),
        b"# caf\xe9\n*.log\n*.tmp".to_vec(),
    ] {
        fs::write(root.path().join(".flameignore"), bytes).unwrap();
        assert_eq!(files(root.path()), ["b.py"]);
    }
}

#[test]
fn only_a_link_that_stays_inside_is_kept_as_a_link() {
    let outer = tree(&[("project/own.py", ""), ("common/shared.py", "")]);
    let root = outer.path().join("project");
    symlink("own.py", root.join("inner")).unwrap();
    symlink(root.join("own.py"), root.join("absolute")).unwrap();
    symlink("../common", root.join("outer")).unwrap();
    symlink("..", root.join("up")).unwrap();
    symlink("absent", root.join("broken")).unwrap();
    assert_eq!(files(&root), ["absolute", "outer/shared.py", "own.py"]);
    let found = listing(&root);
    assert!(found.entries.contains(&("inner".into(), Kind::Symlink)));
    assert_eq!(
        found.left_out,
        [
            ("broken".into(), Reason::BrokenSymlink),
            ("up".into(), Reason::LoopingSymlink)
        ]
    );
}
