use crate::rig::*;

#[test]
fn the_demo_tells_its_story_from_received_packets() {
    let output = stdout(&mut talkburst(["demo"]));
    let lane = output.lines().find_map(|line| line.strip_prefix("  engine-7  ")).unwrap();
    let mut heard: Vec<_> = lane.chars().filter(char::is_ascii_uppercase).collect();
    heard.dedup();
    assert_eq!(String::from_iter(heard), "LFLML", "{output}");
    assert!(output.contains("0 missing, 0 from a call"), "{output}");
}
