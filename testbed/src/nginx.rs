//! nginx on port 80 of a namespace.

use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::{Namespace, Process, Signal, pattern, wait_until};

/// One worker that answers `/` with 64 bytes, and serves the files that it is given.
#[derive(Debug)]
pub struct Nginx {
    process: Process,
    folder: TempDir,
}

impl Nginx {
    /// Starts it with more `directives` for its server block.
    pub fn start(namespace: &Namespace, directives: &str) -> Self {
        let folder = tempfile::tempdir().expect("there is a temporary folder");
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777))
            .expect("the folder is ours");
        let (root, body) = (folder.path().display(), "x".repeat(64));
        let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {root}/{kind};"))
            .concat();
        let config = format!(
            "daemon off; worker_processes 1; worker_rlimit_nofile 20000; pid {root}/pid;
             events {{ worker_connections 16384; }}
             http {{
               log_format brief '$connection $status $request_method $request_uri $request_length $remote_addr \
$ssl_protocol $ssl_cipher $ssl_curve $ssl_session_reused $ssl_server_name $ssl_client_s_dn $server_protocol';
               access_log {root}/access.log brief buffer=64k; {temporary}
               server {{
                 listen 80 backlog=4096; listen [::]:80 backlog=4096; root {root}; {directives}
                 location = / {{ return 200 '{body}'; }}
               }}
             }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), config).expect("the folder is ours");
        let mut process = Process::spawn(
            &mut namespace.command(&format!("nginx -e stderr -c {root}/nginx.conf")),
        );
        wait_until("nginx listens", || {
            assert!(process.is_running(), "{}", process.stderr());
            folder.path().join("pid").exists()
        });
        Self { process, folder }
    }

    /// Serves `len` bytes of maar's pattern at `/name`.
    pub fn add_file(&self, name: &str, len: usize) {
        std::fs::write(self.folder.path().join(name), pattern(len)).expect("the folder is ours");
    }

    /// What has been stored at `/name`.
    pub fn stored(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.folder.path().join(name)).expect("the file was stored")
    }

    /// Serves `len` zeros at `/path`, which take no room on disk.
    pub fn add_sparse_file(&self, path: &str, len: u64) {
        let path = self.folder.path().join(path);
        let folder = std::fs::create_dir_all(path.parent().expect("it is inside the folder"));
        folder
            .and_then(|()| std::fs::File::create(path)?.set_len(len))
            .expect("the folder is ours");
    }

    /// The process id of its worker.
    pub fn worker(&self) -> u32 {
        let (id, mut worker) = (self.process.id(), None);
        wait_until("nginx has a worker", || {
            let found =
                crate::run(std::process::Command::new("pgrep").args(["-P", &id.to_string()]));
            worker = found.text().trim().parse().ok();
            worker.is_some()
        });
        worker.expect("it was waited for")
    }

    /// Stops it, and returns the fields of each line of its access log: the connection's number, the
    /// status, the method, the target, the request's length and the client's address. Then, of TLS, the version,
    /// cipher, group, `r` if it was resumed, the server's name and the client's; and the version of HTTP.
    pub fn log(mut self) -> Vec<Vec<String>> {
        self.process.signal(Signal::TERM);
        self.process.wait().ok();
        let log =
            std::fs::read_to_string(self.folder.path().join("access.log")).expect("there is a log");
        log.lines().map(|line| line.split(' ').map(str::to_owned).collect()).collect()
    }
}
