//! AWS's credentials from profiles, commands and token services, with stand-ins for all of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::{install, last_signer, slow_import};
use crate::support::*;

/// A world in which only the profile `lab` leads to the store.
fn with_profile() -> (World, Proxy, &'static str) {
    let (mut world, import) = slow_import(World::on_s3_server("UNSIGNED_MOTO"));
    let proxy = world.proxy(|_| Action::Pass);
    world.variables.retain(|name, _| !name.starts_with("AWS_"));
    world.set("AWS_PROFILE", "lab");
    // Should an endpoint ever be ignored, a request for any other host ends at a closed port.
    world.set("all_proxy", "http://127.0.0.1:1");
    world.set("no_proxy", "127.0.0.1");
    (world, proxy, import)
}

fn configure(world: &World, proxy: &Proxy, settings: &str) {
    let services = format!(
        "[services mine]\ns3 =\n  endpoint_url = http://127.0.0.1:{0}\n\
         sts =\n  endpoint_url = http://127.0.0.1:{0}",
        proxy.port
    );
    world.write(".aws/config", format!("[profile lab]\nservices = mine\n{settings}\n{services}"));
}

const PRINT_KEYS: &str = r#"echo "{\"Version\": 1, \"AccessKeyId\": \"key$n\", \"SecretAccessKey\": \"hunter2\",
    \"SessionToken\": \"hunter3\", \"Expiration\": \"$(date -u -d '1 second' +%FT%T+00:00)\"}""#;

#[test]
#[ignore = "needs moto"]
fn a_credential_process_is_run_again_and_may_fail_for_a_while() {
    let (mut world, proxy, import) = with_profile();
    configure(&world, &proxy, "credential_process = keys 'a b'");
    install(&mut world, "keys", &format!("test $n -le 2 || exit 1\n{PRINT_KEYS}"));
    assert!(!world.ok(import).mentions("hunter"));
    world.assert_store_is("src");
    assert!(world.text("calls").starts_with("a b\na b\na b\n"));
    assert!(last_signer(&proxy).contains("Credential=key2/"));

    for script in ["echo hunter2", "echo locked hunter2hunter2hunter2 >&2; exit 3"] {
        install(&mut world, "keys", script);
        let run = world.run(import).exits(2).says("the credential_process of the AWS profile lab");
        assert!(!run.mentions("hunter") && run.mentions("locked") == script.contains("locked"));
    }
}

#[test]
#[ignore = "needs moto"]
fn a_credential_process_can_ask_for_a_code() {
    let (mut world, proxy, _) = with_profile();
    configure(&world, &proxy, "credential_process = keys");
    install(
        &mut world,
        "keys",
        &format!("read code; test \"$code\" = 123456 || exit 1\n{PRINT_KEYS}"),
    );
    world.shell(&format!("yes 123456 | $DRIVELIFT import drive {}", world.address));
    world.assert_store_is("src");
}

const PLAIN_KEYS: &str = "[lab]\naws_access_key_id = plain\naws_secret_access_key = hunter2";
const ROLE: &str = "role_arn = arn:aws:iam::123456789012:role/r";

fn without_the_aws_cli(world: &mut World) {
    world.launcher = vec!["env".into(), "PATH=/nowhere".into()];
}

#[test]
#[ignore = "needs moto"]
fn a_role_is_taken_on_without_the_aws_cli() {
    let (mut world, proxy, _) = with_profile();
    without_the_aws_cli(&mut world);
    // As Notepad saves it.
    world.write(".aws/credentials", format!("\u{feff}{}", PLAIN_KEYS.replace('\n', "\r\n")));
    configure(&world, &proxy, &format!("{ROLE}\nsource_profile: lab"));
    assert!(!world.ok("import drive STORE -vv").mentions("hunter"));
    world.assert_store_is("src");
    let (to_sts, to_s3): (Vec<_>, Vec<_>) =
        proxy.passed().into_iter().partition(|seen| seen.body.contains("Action=AssumeRole&"));
    let is_signed_by = |seen: &Seen, key| seen.header("authorization").unwrap().contains(key);
    assert!(to_sts.len() == 1 && is_signed_by(&to_sts[0], "Credential=plain/"));
    assert!(to_s3.iter().all(|seen| is_signed_by(seen, "Credential=ASIA")));

    let denial = "<ErrorResponse><Error><Code>AccessDenied</Code><Message>not trusted</Message>\
                  </Error></ErrorResponse>";
    proxy.set_rule(|_| Action::Answer(403, denial.into()));
    world.run("import drive STORE").exits(2).says("the AWS profile lab").says("not trusted");

    let failures = AtomicUsize::new(0);
    proxy.set_rule(move |_| match failures.fetch_add(1, SeqCst) {
        0 | 1 => Action::Answer(503, String::new()),
        _ => Action::Pass,
    });
    world.ok("import drive STORE");

    configure(&world, &proxy, &format!("{ROLE}\nsource_profile = absent"));
    world.run("import drive STORE").exits(2).says("the AWS profile lab");
}

#[test]
#[ignore = "needs moto"]
fn single_sign_on_uses_the_session_that_is_cached() {
    let (mut world, proxy, _) = with_profile();
    without_the_aws_cli(&mut world);
    world.write(".aws/credentials", PLAIN_KEYS);
    let session =
        "[sso-session s]\nsso_region = us-east-1\nsso_start_url = https://example.invalid";
    configure(
        &world,
        &proxy,
        &format!("sso_session = s\nsso_account_id = 1\nsso_role_name = r\n{session}"),
    );
    let portal = Proxy::start(0, |seen| match seen.header("x-amz-sso_bearer_token") {
        Some("hunter4") => Action::Answer(
            200,
            r#"{"roleCredentials": {"accessKeyId": "signed-on", "secretAccessKey": "hunter2",
                "sessionToken": "hunter3", "expiration": 4000000000000}}"#
                .into(),
        ),
        _ => Action::Answer(401, String::new()),
    });
    world.set("AWS_ENDPOINT_URL_SSO", &format!("http://127.0.0.1:{}", portal.port));
    world.run("import drive STORE").exits(2).says("aws sso login");

    // The file's name is the SHA-1 of the session's.
    world.write(
        ".aws/sso/cache/a0f1490a20d0211c997b44bc357e1972deab8ae3.json",
        r#"{"accessToken": "hunter4", "expiresAt": "2096-01-01T00:00:00Z"}"#,
    );
    assert!(!world.ok("import drive STORE -vv").mentions("hunter"));
    assert!(last_signer(&proxy).contains("Credential=signed-on/"));
}

#[test]
#[ignore = "needs moto"]
fn a_code_and_a_login_session_are_left_to_the_aws_cli() {
    let (mut world, proxy, _) = with_profile();
    world.write(".aws/credentials", PLAIN_KEYS);
    for source in [&format!("{ROLE}\nsource_profile = lab\nmfa_serial = m"), "login_session = s"] {
        configure(&world, &proxy, &format!("{ROLE}\nsource_profile = a\n[profile a]\n{source}"));
        without_the_aws_cli(&mut world);
        world.run("import drive STORE").exits(2).says("needs the AWS CLI");
        install(&mut world, "aws", PRINT_KEYS);
        world.ok("import drive STORE");
        assert!(last_signer(&proxy).contains("Credential=key"));
        let call = "configure export-credentials --profile lab --format process\n";
        assert!(world.text("calls").starts_with(call));
    }
}

/// STS over HTTPS, for the token `proof`. It prints its port.
const STS: &str = "
import http.server, ssl
class Sts(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        asked = self.path + self.rfile.read(int(self.headers['content-length'] or 0)).decode()
        keys = '<AccessKeyId>web</AccessKeyId><SecretAccessKey>s</SecretAccessKey>'
        keys += '<SessionToken>t</SessionToken><Expiration>2096-01-01T00:00:00Z</Expiration>'
        call = 'AssumeRoleWithWebIdentity'
        body = f'<{call}Response><{call}Result><Credentials>{keys}</Credentials></{call}Result></{call}Response>'
        self.send_response(200 if 'WebIdentityToken=proof' in asked else 403)
        self.send_header('content-length', len(body))
        self.end_headers()
        self.wfile.write(body.encode())
server = http.server.HTTPServer(('127.0.0.1', 0), Sts)
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain('cert.pem', 'key.pem')
server.socket = tls.wrap_socket(server.socket, server_side=True)
print(server.server_port, flush=True)
server.serve_forever()
";

#[test]
#[ignore = "needs moto and openssl"]
fn web_identity_over_tls_trusts_the_bundle() {
    let (mut world, proxy, _) = with_profile();
    configure(&world, &proxy, "");
    world.write(".aws/credentials", PLAIN_KEYS);
    world.shell(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE; printf proof > token",
    );
    let mut command = world.command(format!("{}/python", setting("PYTHON_BIN")));
    command.args(["-c", STS]);
    let sts = Running::start(command);
    wait_until(|| sts.stdout_so_far().ends_with('\n'));
    world.set("AWS_ENDPOINT_URL_STS", &format!("https://127.0.0.1:{}", sts.stdout_so_far().trim()));
    world.set("AWS_WEB_IDENTITY_TOKEN_FILE", "token");
    world.set("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/r");

    world.run("import drive STORE --retries 0").says("certificate");
    assert!(proxy.passed().is_empty());
    world.set("AWS_CA_BUNDLE", "cert.pem");
    world.ok("import drive STORE");
    assert!(last_signer(&proxy).contains("Credential=web/"));
}

#[test]
#[ignore = "needs moto"]
fn a_container_is_asked_with_its_token_and_only_if_that_is_allowed() {
    let (mut world, proxy, _) = with_profile();
    let asked = Arc::new(AtomicUsize::new(0));
    let count = asked.clone();
    let agent = Proxy::start(0, move |seen| {
        count.fetch_add(1, SeqCst);
        let keys = r#"{"AccessKeyId": "contained", "SecretAccessKey": "hunter2", "Token": "hunter3",
            "Expiration": "2096-01-01T00:00:00Z"}"#;
        match seen.header("authorization") {
            Some("proof") => Action::Answer(200, keys.into()),
            _ => Action::Answer(401, String::new()),
        }
    });
    world.set(
        "AWS_CONTAINER_CREDENTIALS_FULL_URI",
        &format!("http://127.0.0.1:{}/keys", agent.port),
    );
    world.set("AWS_CONTAINER_AUTHORIZATION_TOKEN", "proof");

    let by_container = format!(
        "{ROLE}\nsource_profile = a\n[profile a]\n{ROLE}\ncredential_source = EcsContainer"
    );
    for settings in ["", &by_container] {
        configure(&world, &proxy, settings);
        world.run("import drive STORE").exits(2).says("--instance-credentials");
    }
    // A profile that is broken does not make the job run as someone else.
    configure(&world, &proxy, &format!("{ROLE}\nsource_profile = absent"));
    world.run("import drive STORE --instance-credentials").exits(2);
    assert_eq!(asked.load(SeqCst), 0);

    for (settings, key) in [("", "Credential=contained/"), (&by_container, "Credential=ASIA")] {
        configure(&world, &proxy, settings);
        assert!(!world.ok("import drive STORE --instance-credentials -vv").mentions("hunter"));
        assert!(last_signer(&proxy).contains(key));
    }
}

#[test]
#[ignore = "needs moto"]
fn a_profile_that_would_be_misread_is_refused_by_cause() {
    let (world, proxy, _) = with_profile();
    world.write(".aws/credentials", PLAIN_KEYS);
    for (config, cause) in [
        ("[profile lab]\nservices = absent", "names [services absent]"),
        ("[profile lab]\ns3 =\n  endpoint_url = http://127.0.0.1:1", "only a plugin"),
        ("[profile lab]\nendpoint_url = 127.0.0.1:1", "the endpoint_url of the AWS profile lab"),
        ("[profile lab]\nregion = eu-west-1 # Ireland", "the region of the AWS profile lab"),
        ("[lab]\nendpoint_url = http://127.0.0.1:1", "only as [profile lab]"),
        ("[profile lab]\nhunter2", "not valid at line 2"),
    ] {
        world.write(".aws/config", config);
        assert!(!world.run("import drive STORE").exits(2).says(cause).mentions("hunter2"));
    }
    assert!(proxy.passed().is_empty());
}
