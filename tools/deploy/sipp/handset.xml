<?xml version="1.0"?>
<!--
  One user, who joins each group of groups.csv with a call of its own, and then waits for cues
  (cue.xml) to lock that call, raise an emergency on it, or leave it.

  -s and -au name the user, -ap is its password, and `-key rtp_port N -key floor_port M` are where it
  listens.
-->
<scenario name="handset">
  <!-- Only to be challenged. Every later request answers that challenge. -->
  <send retrans="500"><![CDATA[
    OPTIONS sip:mcptt.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[service]@mcptt.example>;tag=[pid]-[call_number]
    To: <sip:[service]@mcptt.example>
    Call-ID: [call_id]
    CSeq: [cseq] OPTIONS
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="407" auth="true"/>

  <send retrans="500"><![CDATA[
    INVITE sip:mcptt@mcptt.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[service]@mcptt.example>;tag=[pid]-[call_number]
    To: <sip:mcptt@mcptt.example>
    Call-ID: [call_id]
    CSeq: [cseq] INVITE
    Contact: <sip:[service]@[local_ip]:[local_port]>
    Subject: [field0]
    Max-Forwards: 70
    [authentication]
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [rtp_port] RTP/AVP 0
    m=application [floor_port] udp MCPTT
    a=fmtp:MCPTT mc_priority=255;poc_sess_priority=[field1]
    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <session-type>prearranged</session-type>
    <mcptt-request-uri type="Normal"><mcpttURI>sip:[field0]@mcptt.example</mcpttURI></mcptt-request-uri>
    </mcptt-Params></mcpttinfo>
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"><action>
    <ereg regexp="poc_sess_priority=[01]" search_in="body" check_it="true" assign_to="wish"/>
    <ereg regexp="tag=[^;]*" search_in="hdr" header="To:" assign_to="tag"/>
  </action></recv>

  <label id="acknowledge"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:[service]@mcptt.example>;tag=[pid]-[call_number]
    To: <sip:mcptt@mcptt.example>;[$tag]
    Call-ID: [call_id]
    CSeq: [cseq] ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>

  <!-- SIPp, as the server, plays only to an SDP that is a whole body. So the first offer is repeated. -->
  <nop next="wait" test="updated"/>
  <nop next="update"/>

  <label id="wait"/>
  <recv request="MESSAGE"><action>
    <ereg regexp="[a-z]+" search_in="hdr" header="Subject:" assign_to="cue"/>
    <strcmp assign_to="difference" variable="cue" value="lock"/>
    <test assign_to="lock" variable="difference" compare="equal" value="0"/>
    <strcmp assign_to="difference" variable="cue" value="emergency"/>
    <test assign_to="emergency" variable="difference" compare="equal" value="0"/>
  </action></recv>
  <nop next="lock" test="lock"/>
  <nop next="emergency" test="emergency"/>

  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:[service]@mcptt.example>;tag=[pid]-[call_number]
    To: <sip:mcptt@mcptt.example>;[$tag]
    Call-ID: [call_id]
    CSeq: [cseq] BYE
    Max-Forwards: 70
    [authentication]
    Content-Length: 0
  ]]></send>
  <recv response="200" next="gone"/>

  <label id="lock"/>
  <nop><action><assignstr assign_to="wish" value="poc_lock=1"/></action></nop>

  <label id="update"/>
  <send retrans="500"><![CDATA[
    UPDATE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:[service]@mcptt.example>;tag=[pid]-[call_number]
    To: <sip:mcptt@mcptt.example>;[$tag]
    Call-ID: [call_id]
    CSeq: [cseq] UPDATE
    Contact: <sip:[service]@[local_ip]:[local_port]>
    Max-Forwards: 70
    [authentication]
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 [cseq] IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [rtp_port] RTP/AVP 0
    m=application [floor_port] udp MCPTT
    a=fmtp:MCPTT mc_priority=255;[$wish]
  ]]></send>
  <recv response="200" next="wait"><action>
    <ereg regexp="poc_[a-z_]+=[01]" search_in="body" check_it="true" assign_to="updated"/>
  </action></recv>

  <label id="emergency"/>
  <send retrans="500"><![CDATA[
    INVITE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:[service]@mcptt.example>;tag=[pid]-[call_number]
    To: <sip:mcptt@mcptt.example>;[$tag]
    Call-ID: [call_id]
    CSeq: [cseq] INVITE
    Contact: <sip:[service]@[local_ip]:[local_port]>
    Max-Forwards: 70
    [authentication]
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 [cseq] IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [rtp_port] RTP/AVP 0
    m=application [floor_port] udp MCPTT
    a=fmtp:MCPTT mc_priority=255
    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <emergency-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></emergency-ind>
    </mcptt-Params></mcpttinfo>
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" next="acknowledge"/>

  <label id="gone"/>
</scenario>
