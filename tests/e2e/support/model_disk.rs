//! A world with the spinning disk of `cargo xtask disk`, whose errors come from a real device.

use std::ops::Deref;

use super::{Output, Running, World, setting, wait_until};

/// The disk is mounted at `m`, where only the world's commands see it.
pub struct ModelDisk {
    world: World,
    /// A process that keeps the namespace of the mounts alive.
    _holder: Running,
}

impl ModelDisk {
    pub fn new(file_system: &str) -> Self {
        let mut world = World::local();
        world.container = "box".into();
        world.set("DRIVELIFT_DISK_TYPE", "auto");
        let mut command = world.command("unshare");
        command.args(["--mount", "sh", "-c", "echo ready; exec sleep 3600"]);
        let holder = Running::start(command);
        wait_until(|| holder.stdout_so_far().contains("ready"));
        world.launcher = world.words(&format!("nsenter --mount --target {} env -C", holder.id()));
        world.launcher.push(world.path("").display().to_string());
        world.shell("ln -s disk/mnt m");
        let disk = Self { world, _holder: holder };
        disk.order(&format!("create {file_system}"));
        disk
    }

    /// Runs one action of `cargo xtask disk`, and returns what it prints.
    #[track_caller]
    pub fn order(&self, action: &str) -> String {
        self.try_order(action).exits(0).stdout
    }

    fn try_order(&self, action: &str) -> Output {
        self.tool(setting("XTASK"), &format!("disk disk {action}"))
    }

    /// Makes the 4 KiB sector under a byte of a file unreadable, and leaves the cache as it is.
    #[track_caller]
    pub fn kill(&self, file: &str, offset: usize) {
        self.order(&format!("kill {file} {offset}"));
    }

    /// Loses all that has not reached the disk.
    pub fn cut_power(&self) {
        self.order("unplug");
        self.order("replug");
    }

    /// One of the disk's totals, such as `seeks`, over work that starts with nothing cached.
    pub fn total(&self, name: &str, work: impl FnOnce()) -> u64 {
        self.order("start");
        work();
        let totals = self.order("stop");
        totals.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse().unwrap()
    }
}

impl Deref for ModelDisk {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl Drop for ModelDisk {
    fn drop(&mut self) {
        self.try_order("remove");
    }
}
