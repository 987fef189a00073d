<?xml version="1.0"?>
<!--
  Stands in for a controlling server. It accepts every call, and plays fire.ulaw, medic.ulaw or
  police.ulaw from the working directory on it, as the call's Subject says, until the BYE.
-->
<scenario name="server">
  <recv request="INVITE"><action>
    <ereg regexp="fire" search_in="hdr" header="Subject:" assign_to="fire"/>
    <ereg regexp="medic" search_in="hdr" header="Subject:" assign_to="medic"/>
    <ereg regexp="police" search_in="hdr" header="Subject:" assign_to="police"/>
    <!-- The node keeps primary and lock to itself, and the proxy caps the floor priority. -->
    <ereg regexp="poc_|mc_priority=255" search_in="body" check_it_inverse="true" assign_to="seen"/>
  </action></recv>
  <nop next="answer"/>

  <label id="wait"/>
  <recv request="UPDATE" optional="true" next="answer"/>
  <recv request="INVITE" optional="true" next="answer"/>
  <recv request="ACK" optional="true" next="wait"/>
  <recv request="BYE"/>
  <send next="gone"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>

  <label id="answer"/>
  <nop condexec="fire"><action><exec rtp_stream="fire.ulaw,-1,0"/></action></nop>
  <nop condexec="medic"><action><exec rtp_stream="medic.ulaw,-1,0"/></action></nop>
  <nop condexec="police"><action><exec rtp_stream="police.ulaw,-1,0"/></action></nop>
  <send next="wait"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_Record-Route:]
    [last_From:]
    To: <sip:mcptt@mcptt.example>;tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [rtpstream_audio_port] RTP/AVP 0
    m=application 7010 udp MCPTT
  ]]></send>

  <label id="gone"/>
  <Reference variables="seen"/>
</scenario>
