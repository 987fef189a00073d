use crate::rig::*;

#[test]
fn the_demo_tells_its_story_from_received_packets() {
    let run = talkburst(["demo"]).output().unwrap();
    let [output, story] = [run.stdout, run.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(run.status.success(), "{story}");
    let answers = ["Floor Granted", "Floor Deny (floor taken)"];
    assert_eq!(answers.map(|answer| story.matches(answer).count()), [6, 1], "{story}");
    let lane = output.lines().find_map(|line| line.strip_prefix("  engine-7  ")).unwrap();
    let mut heard: Vec<_> = lane.chars().filter(char::is_ascii_uppercase).collect();
    heard.dedup();
    assert_eq!(String::from_iter(heard), "LFLML", "{output}");
    assert!(output.contains("0 missing, 0 from a call"), "{output}");
}
