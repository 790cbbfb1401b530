//! Random sequences of operations on one blob, compared with a plain model of Put Block List.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[derive(Debug, Clone)]
enum Operation {
    Stage(u8, Vec<u8>),
    Commit(Vec<(BlockSource, u8)>),
    Put(Vec<u8>),
    Delete,
    Reopen,
}

#[derive(Default)]
struct Model {
    content: Option<Vec<u8>>,
    committed: BTreeMap<u8, Vec<u8>>,
    staged: BTreeMap<u8, Vec<u8>>,
}

impl Model {
    /// Returns `None` if the operation must fail.
    fn apply(&mut self, operation: &Operation) -> Option<()> {
        match operation {
            Operation::Stage(id, data) => drop(self.staged.insert(*id, data.clone())),
            Operation::Put(data) => *self = Self { content: Some(data.clone()), ..Self::default() },
            Operation::Delete => *self = self.content.as_ref().map(|_| Self::default())?,
            Operation::Reopen => {}
            Operation::Commit(list) => {
                let (mut content, mut committed) = (Vec::new(), BTreeMap::new());
                for (source, id) in list {
                    if list.iter().any(|other| other.1 == *id && other.0 != *source) {
                        return None;
                    }
                    let staged = self.staged.get(id).filter(|_| *source != BlockSource::Committed);
                    let old =
                        self.committed.get(id).filter(|_| *source != BlockSource::Uncommitted);
                    let data = staged.or(old)?;
                    content.extend(data);
                    committed.insert(*id, data.clone());
                }
                *self = Self { content: Some(content), committed, staged: BTreeMap::new() };
            }
        }
        Some(())
    }
}

fn operation() -> impl Strategy<Value = Operation> {
    use BlockSource::*;
    let source = prop::sample::select(&[Committed, Uncommitted, Latest, Latest][..]);
    prop_oneof![
        9 => (0..3u8, vec(any::<u8>(), 1..4)).prop_map(|(id, data)| Operation::Stage(id, data)),
        8 => vec((source, 0..3u8), 0..4).prop_map(Operation::Commit),
        1 => vec(any::<u8>(), 0..4).prop_map(Operation::Put),
        1 => Just(Operation::Delete),
        1 => Just(Operation::Reopen),
    ]
}

async fn compare(operations: Vec<Operation>) {
    let (folder, mut store) = new_store().await;
    let (mut model, target) = (Model::default(), Target::new(path("a")));
    for operation in operations {
        let expected = model.apply(&operation);
        let result = match operation {
            Operation::Stage(n, data) => {
                store.stage_block(&target.path, &id(n), data.into()).await.map(drop)
            }
            Operation::Put(data) => store.put(&target, data.into()).await.map(drop),
            Operation::Delete => store.delete(&target.path, &Conditions::default()).await,
            Operation::Reopen => LocalStore::new(folder.path()).map(|again| store = again),
            Operation::Commit(list) => {
                let list: Vec<_> =
                    list.into_iter().map(|(source, n)| BlockRef { source, id: id(n) }).collect();
                store.commit_blocks(&target, &list).await.map(drop)
            }
        };
        assert_eq!(result.ok(), expected);
        assert_eq!(content(&store, "a").await, model.content);
        let staged = model
            .staged
            .iter()
            .map(|(n, data)| BlockInfo { id: id(*n), length: data.len() as u64 });
        let mut staged: Vec<_> = staged.collect();
        staged.sort_by(|a, b| a.id.cmp(&b.id));
        assert_eq!(store.staged_blocks(&target.path).await.unwrap(), staged);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(2),
        cases: 40,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_store_behaves_like_the_model(operations in vec(operation(), 10..50)) {
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(compare(operations));
    }
}
