//! Checks that a Redis allows everything a node needs, using keys that no node uses.

use redis::{RedisResult, Script};

use super::ClusterMember;
use super::connection::{Connection, REDIS_TIMEOUT};
use super::layout::{SharedKey, temporary_key};

/// Every command that the node and its scripts send, apart from `WAIT` and those that connect or
/// run a script. An argument that starts with `$` is a key.
const COMMANDS: [&str; 39] = [
    "PING",
    "TIME",
    // These options need Redis 6.2.
    "SET $text 1 PX 60000 GET",
    "GET $text",
    "PEXPIRE $text 60000",
    "HSET $hash a 1",
    "HSETNX $hash b 1",
    "HINCRBY $hash a 1",
    "HGET $hash a",
    "HMGET $hash a b",
    "HEXISTS $hash a",
    "HKEYS $hash",
    "HLEN $hash",
    "HSCAN $hash 0",
    "HDEL $hash b",
    "RENAME $hash $hash",
    "RPUSH $list a b",
    "LPUSH $list c",
    "LTRIM $list 0 -1",
    "LREM $list 0 a",
    "BLPOP $list 0.01",
    "SADD $set a",
    "SISMEMBER $set a",
    "SMEMBERS $set",
    "SREM $set a",
    "ZADD $ranked 1 a",
    "ZCOUNT $ranked 0 1",
    "ZREM $ranked a",
    "ZREMRANGEBYSCORE $ranked 0 1",
    "XADD $stream * a 1",
    "XRANGE $stream (0 +",
    "XREVRANGE $stream + -",
    "XREAD COUNT 1 STREAMS $stream 0",
    "XTRIM $stream MINID 0",
    "EXISTS $text",
    "MULTI",
    "EXEC",
    "DEL $text $hash $list $set $ranked $stream",
    "UNLINK $text $hash $list $set $ranked $stream",
];

const NO_PERMISSION: &str = "its ACL does not allow that";

impl ClusterMember {
    /// Fails if the node could not work with this Redis. Otherwise returns a warning, if there is
    /// one.
    pub fn try_redis(&self) -> Result<Option<String>, String> {
        let tried = Connection::default().with(self, |connection| {
            let refusals = self.refusals(connection)?;
            Ok(match refusals.is_empty() {
                true => self.await_replicas(connection)?.map(|()| eviction_risk(connection)),
                false => Err(format!("it refuses {}", refusals.join("; "))),
            })
        });
        tried.map_err(|error| error.to_string()).flatten().map_err(|cause| self.redis_error(&cause))
    }

    /// Tries each command, and returns one message per cause with the commands that failed for it.
    fn refusals(&self, connection: &mut redis::Connection) -> RedisResult<Vec<String>> {
        let prefix = temporary_key(self.name.as_str(), "trial") + ":";
        let mut refusals = Vec::<(Vec<&str>, String)>::new();
        let mut note = |name, outcome: RedisResult<()>| match outcome {
            Err(error) if error.is_io_error() => Err(error),
            Err(error) => {
                let cause = error.to_string();
                // Redis puts the command's name in some errors, which would keep equal causes from
                // being grouped.
                let cause =
                    if cause.contains("to run the") { NO_PERMISSION.to_owned() } else { cause };
                match refusals.iter_mut().find(|(_, own)| *own == cause) {
                    Some((names, _)) => names.push(name),
                    None => refusals.push((vec![name], cause)),
                }
                Ok(())
            }
            Ok(()) => Ok(()),
        };
        // A script uses both its node's keys and the shared keys, which Redis Cluster refuses.
        let script = Script::new("return 1");
        note("SCRIPT LOAD", script.load(connection).map(drop))?;
        note("EVALSHA", script.key(&prefix).key(SharedKey::all()).invoke(connection))?;
        for command in COMMANDS {
            let (name, args) = command.split_once(' ').unwrap_or((command, ""));
            let args = Vec::from_iter(args.split_whitespace().map(|arg| arg.replace('$', &prefix)));
            note(name, redis::cmd(name).arg(args).exec(connection))?;
        }
        Ok(refusals
            .iter()
            .map(|(names, cause)| format!("{} ({cause})", names.join(", ")))
            .collect())
    }

    /// Waits until as many replicas as the URL asks for have the writes so far.
    pub(super) fn await_replicas(
        &self,
        connection: &mut redis::Connection,
    ) -> RedisResult<Result<(), String>> {
        let wanted = self.url.replicas;
        if wanted == 0 {
            return Ok(Ok(()));
        }
        let wait = redis::cmd("WAIT").arg(wanted).arg(REDIS_TIMEOUT.as_millis() as u64 / 2).clone();
        let reached: u8 = wait.query(connection)?;
        Ok(if reached < wanted {
            Err(format!("only {reached} of {wanted} replicas answer"))
        } else {
            Ok(())
        })
    }
}

/// Warns if Redis may evict keys. A running node never sends `INFO`, so Redis may refuse it.
fn eviction_risk(connection: &mut redis::Connection) -> Option<String> {
    let memory: redis::InfoDict = redis::cmd("INFO").arg("memory").query(connection).ok()?;
    let policy: String = memory.get("maxmemory_policy")?;
    (memory.get::<u64>("maxmemory")? > 0 && policy != "noeviction")
        .then(|| format!("it may evict the node's keys, since its policy is {policy}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_of_the_scripts_is_tried() {
        let scripts = [include_str!("scripts.lua"), include_str!("registry.lua")].concat();
        let used = Vec::from_iter(scripts.split("redis.call('").skip(1));
        assert!(used.len() > 50);
        for name in used.into_iter().filter_map(|rest| rest.split('\'').next()) {
            assert!(COMMANDS.iter().any(|own| own.split(' ').next() == Some(name)), "{name}");
        }
    }
}
