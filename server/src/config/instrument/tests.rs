use std::path::Path;

use crate::config::{Config, ConfigError};

/// The instruments begin on line 3.
fn parse(instruments: &str) -> Result<Config, ConfigError> {
    let bench = "bus = [{ name = 'b', sim = true }]\n\
        device = [{ name = 'd', chip = 'stv2162', bus = 'b' }]\n";
    Config::parse(&format!("{bench}{instruments}"), Path::new("/etc/bench.toml"))
}

#[test]
fn the_smallest_entry_of_each_kind_is_taken_and_can_be_simulated() {
    let config = parse(
        "meter = [
            { name = 'a', kind = 'ca410', port = '/dev/serial/by-path/pci-0000:01:00.0-port0' },
            { name = 'b', kind = 'ca310', port = 'tcp://[::1]:4001' },
            { name = 'c', kind = 'spotread' },
            { name = 'd', kind = 'scpi', port = 'dmm' },
            { name = 'e', kind = 'command', command = './measure' },
            { name = 'f', kind = 'manual' },
            { name = 'g', kind = 'sim' },
        ]
        generator = [
            { name = 'h', kind = 'command', command = './show' },
            { name = 'i', kind = 'page' },
            { name = 'j', kind = 'manual' },
            { name = 'k', kind = 'sim' },
        ]",
    )
    .unwrap();
    let summary = |config: &Config| {
        let meters = config.meters.iter().map(|it| format!("{}:{}", it.name, it.kind.name()));
        let others = config.generators.iter().map(|it| format!("{}:{}", it.name, it.kind.name()));
        meters.chain(others).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        summary(&config),
        "a:ca410 b:ca310 c:spotread d:scpi e:command f:manual g:sim h:command i:page j:manual k:sim"
    );
    assert_eq!(config.meters[3].port().unwrap().to_string(), "/etc/dmm");
    assert_eq!(
        summary(&config.into_simulated()),
        "a:sim b:sim c:sim d:sim e:sim f:sim g:sim h:sim i:sim j:sim k:sim"
    );
}

#[test]
fn each_mistake_is_reported_with_its_line_and_cause() {
    let twin = "'ca410'\nport = '/dev/a'\n[[meter]]\nname = 'n'\nkind = 'scpi'\nport = '/dev//a'";
    for (rest, expected) in [
        ("'ca401'", "5:8: there is no kind of meter `ca401`; did you mean `ca410`?"),
        ("'ca410'", "4:8: `m` needs a `port`"),
        ("'command'", "4:8: `m` needs a `command`"),
        ("'command'\ncommand = ' '", "6:11: `m` needs a `command`"),
        ("'ca410'\nprot = 'a'", "6:1: unknown key `prot`"),
        ("'ca410'\nquery = 'a?'", "6:9: kind `ca410` takes no `query`; its keys are name, kind, p"),
        ("'sim'\nport = '/dev/a'", "6:8: kind `sim` takes no `port`"),
        ("'manual'\nsettle_ms = 1", "6:13: kind `manual` takes no `settle_ms`"),
        ("'manual'\ntimeout_ms = 5", "6:14: timeout_ms takes 100 to"),
        ("'scpi'\nport = 'dmm:5025'", "6:8: port takes a path"),
        ("'scpi'\nport = 'tcp://dmm'", "6:8: port takes a path"),
        ("'scpi'\nport = 'tcp://dmm:1'\nbaud = 9600", "7:8: over TCP, the baud rate"),
        ("'scpi'\nport = 'a'\nquery = 'READ'", "7:9: a query is one line of ASCII with one `?`"),
        ("'scpi'\nport = 'a'\nsetup = ['*RST', '*OPC?']", "7:18: a setup command is one line"),
        ("'scpi'\nport = 'a'\nquantity = ''", "7:12: quantity: a name takes 1 to"),
        ("'ca410'\nport = 'a'\nsync = 500", "7:8: sync takes"),
        ("'ca310'\nport = 'a'\nsync = 60", "7:8: sync takes"),
        ("'ca310'\nport = 'a'\nunit = 'lux'", "7:8: unit takes \"cd/m2\" or \"fL\""),
        (twin, "10:8: /dev/a is already meter `m`"),
        ("'sim'\n[[generator]]\nname = 'm'\nkind = 'sim'", "7:8: there is already a meter or"),
        ("'sim'\n[[generator]]\nname = 'g'\nkind = 'scpi'", "8:8: there is no kind of generator"),
    ] {
        let error = parse(&format!("[[meter]]\nname = 'm'\nkind = {rest}")).unwrap_err();
        assert!(error.to_string().starts_with(&format!("/etc/bench.toml:{expected}")), "{error}");
    }
}
