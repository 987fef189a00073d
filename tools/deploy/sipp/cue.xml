<?xml version="1.0"?>
<!-- Tells one call of handset.xml what to do: -cid_str is its Call-ID, and -s lock, emergency or leave. -->
<scenario name="cue">
  <send><![CDATA[
    MESSAGE sip:handset@[remote_ip] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:cue@[local_ip]>;tag=[pid]
    To: <sip:handset@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 MESSAGE
    Subject: [service]
    Content-Length: 0
  ]]></send>
</scenario>
