//! A bad configuration file gets its name, its line and the cause.

use talkburst_control::Node;
use talkburst_control::config::Config;

fn error_for(text: impl AsRef<[u8]>) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("node.toml");
    std::fs::write(&path, text).unwrap();
    let error = match Config::load(&path) {
        Err(error) => error.to_string(),
        Ok(mut config) => {
            config.control = "127.0.0.1:0".parse().ok();
            Node::start(config).unwrap_err().to_string()
        }
    };
    error.strip_prefix(&format!("{}/", folder.path().display())).unwrap().to_owned()
}

#[test]
fn each_fault_is_located() {
    let ue = "[[ues]]\nue = \"u\"\nmedia = \"127.0.0.1:9\"\n";
    for (text, expected) in [
        ("workers = 1\nio = uring\n", "node.toml:2: string values must be quoted"),
        ("\n\nworker = 2\n", "node.toml:3: unknown field `worker`"),
        (
            "workers = 0\n",
            "node.toml:1: `workers`: invalid value: integer `0`, expected a whole number from 1 to 64",
        ),
        ("io = \"dpdk\"\n", "node.toml:1: `io`: unknown variant `dpdk`"),
        ("media_ip = \"localhost\"\n", "node.toml:1: `media_ip`: expected an IP address"),
        ("ports = \"3001-3002\"\n", "node.toml:1: `ports`: \"3001-3002\" holds no even port"),
        ("[defaults]\nhang_ms = \"30s\"\n", "node.toml:2: `hang_ms`: invalid type"),
        (&format!("{ue}max_streams = 900\n"), "node.toml:4: `max_streams`: invalid value"),
        (&format!("{ue}[[ues]]\nue = \"v\"\n"), "node.toml:4: `ues`: missing field `media`"),
        (
            &format!("{ue}\n[[affiliations]]\nue = \"u\"\ngroup = \"g\"\n"),
            "node.toml:5: `group`: there is no group \"g\"",
        ),
    ] {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for error in [error_for(text), error_for(&windows), error_for(utf16)] {
            assert!(error.starts_with(expected), "{error}");
        }
    }
    assert!(
        error_for(b"# ok\n# Z\xfcrich\n").starts_with("node.toml:2: this line is neither UTF-8")
    );
}
