<?xml version="1.0"?>
<!-- Registers the user of -s, -au and -ap, so that the server can call it. -->
<scenario name="register">
  <send retrans="500"><![CDATA[
    REGISTER sip:mcptt.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[service]@mcptt.example>;tag=[pid]
    To: <sip:[service]@mcptt.example>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:mcptt.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[service]@mcptt.example>;tag=[pid]
    To: <sip:[service]@mcptt.example>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port]>
    Max-Forwards: 70
    [authentication]
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
