//! Spots `<Name>plain text</Name>`, which is most of a manifest and needs no tokeniser.

/// An element that holds only printable ASCII, without references.
#[derive(Debug, PartialEq)]
pub(super) struct Leaf<'a> {
    pub name: &'a str,
    pub text: &'a str,
}

impl<'a> Leaf<'a> {
    /// The leaf that `input` starts with, if all of it is there.
    pub fn at_start_of(input: &'a str) -> Option<Self> {
        let (name, rest) = split(input.strip_prefix('<')?, |byte| byte.is_ascii_alphabetic())?;
        let is_plain = |byte| matches!(byte, b' '..=b'~') && byte != b'<' && byte != b'&';
        let (text, rest) = split(rest.strip_prefix('>')?, is_plain)?;
        let is_closed = rest.strip_prefix("</")?.strip_prefix(name)?.starts_with('>');
        (is_closed && !name.is_empty()).then_some(Self { name, text })
    }

    /// Its length in the input.
    pub fn length(&self) -> usize {
        "<></>".len() + 2 * self.name.len() + self.text.len()
    }
}

fn split(text: &str, belongs: impl Fn(u8) -> bool) -> Option<(&str, &str)> {
    text.split_at_checked(text.bytes().position(|byte| !belongs(byte))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_but_a_whole_plain_leaf_is_left_to_the_tokeniser() {
        let whole = "<Ab> c>d </Ab>";
        let leaf = Leaf::at_start_of(whole).unwrap();
        assert_eq!((leaf.name, leaf.text, leaf.length()), ("Ab", " c>d ", whole.len()));

        let cut = (0..whole.len()).map(|end| &whole[..end]);
        let others = ["<A>b</Ab>", "<Ab>c</A>", "<A>&lt;</A>", "<A>\r\n</A>", "<A>é</A>", "<>a</>"];
        for input in cut.chain(others).chain(["<A b='c'>d</A>", "<a:A>b</a:A>", "<A><B/></A>"]) {
            assert_eq!(Leaf::at_start_of(input), None, "{input}");
        }
    }
}
