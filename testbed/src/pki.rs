//! Certificates that OpenSSL makes.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use crate::run;

/// A folder with a root `ca.crt`, and the authority `middle.crt` that it has signed.
#[derive(Debug)]
pub struct Pki(TempDir);

impl Pki {
    /// Makes the two.
    pub fn create() -> Self {
        let pki = Self(tempfile::tempdir().expect("there is a temporary folder"));
        std::fs::set_permissions(&pki.0, PermissionsExt::from_mode(0o755))
            .expect("the folder is ours");
        pki.self_signed("ca", "DNS:ca.test");
        pki.key("middle", "p256");
        pki.openssl(
            "req -x509 -CA ca.crt -CAkey ca.key -key middle.key -subj /CN=middle -out middle.crt",
        );
        pki
    }

    /// Runs OpenSSL in the folder.
    #[track_caller]
    pub fn openssl(&self, line: &str) {
        run(Command::new("openssl").args(line.split_whitespace()).current_dir(&self.0)).ok();
    }

    /// Where a file of the folder is.
    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Its bytes.
    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).expect("the file was made")
    }

    /// Writes one, and returns where.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), bytes).expect("the folder is ours");
        self.path(name)
    }

    fn key(&self, name: &str, kind: &str) {
        let options = match kind.strip_prefix("rsa") {
            Some(bits) => format!("RSA -pkeyopt rsa_keygen_bits:{bits}"),
            None if kind == "pss" => "RSA-PSS".into(),
            None => format!("EC -pkeyopt ec_paramgen_curve:P-{}", &kind[1..]),
        };
        self.openssl(&format!("genpkey -algorithm {options} -out {name}.key"));
    }

    /// `NAME.crt` and `NAME.key` as `openssl req -x509` makes them, which marks them as an authority's.
    pub fn self_signed(&self, name: &str, names: &str) {
        self.key(name, "p256");
        self.openssl(&format!("req -x509 -key {name}.key -subj /CN={name} -addext subjectAltName={names} -out {name}.crt"));
    }

    /// `NAME.key` of a kind such as `p256`, `rsa2048` or `pss`, its chain `NAME.crt`, and both as `NAME.pem`.
    /// It is for `web.test` and the test beds' addresses, and lasts for `days`. With none, it has expired.
    pub fn issue(&self, name: &str, kind: &str, days: u32) {
        self.key(name, kind);
        self.write(
            "names",
            "subjectAltName=DNS:web.test,IP:198.18.0.1,IP:198.18.0.2,IP:2001:db8::1,IP:2001:db8::2",
        );
        self.openssl(&format!("req -new -key {name}.key -subj /CN={name} -out {name}.csr"));
        self.openssl(&format!("x509 -req -in {name}.csr -CA middle.crt -CAkey middle.key -days {days} -extfile names -out {name}.crt"));
        if days == 0 {
            // OpenSSL 3.0 takes no dates, and 3.4 no negative number of days.
            std::thread::sleep(std::time::Duration::from_secs(2));
        }
        let chain = [self.read(&format!("{name}.crt")), self.read("middle.crt")].concat();
        self.write(&format!("{name}.crt"), &chain);
        self.write(&format!("{name}.pem"), [chain, self.read(&format!("{name}.key"))].concat());
    }
}
