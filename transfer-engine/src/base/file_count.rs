//! Names many files in one message.

/// A number of files, and the first of them.
#[derive(Default)]
pub(crate) struct FileCount {
    count: u64,
    first: String,
}

impl FileCount {
    pub fn add(&mut self, name: &str) {
        if self.count == 0 {
            self.first = name.to_owned();
        }
        self.count += 1;
    }

    /// As in "a.jpg and 2 more". `None` if there is no file.
    pub fn described(&self) -> Option<String> {
        match self.count {
            0 => None,
            1 => Some(self.first.clone()),
            count => Some(format!("{} and {} more", self.first, count - 1)),
        }
    }
}
