/**
 * Known answers of the coordinator, with the values of elixir-omg where the two agree. A service is written as
 * "name/margin < dependency dependency+", where + means noMargin. The look-ahead is 2,500.
 */
export const cases = [
  {
    name: "no guide before a service and its dependency are checked in",
    services: `
      depositor/0; exiter/0 < depositor;`,
    steps: `
      head 10; in exiter 1; expect depositor nosync; expect exiter nosync; in depositor 2;
      expect depositor 10/10; expect exiter 2/10; in exiter 2; expect depositor 10/10; expect exiter 2/10;
      in depositor 3; expect depositor 10/10; expect exiter 3/10;`,
  },
  {
    name: "a check-out stops the service and its dependant",
    services: `
      depositor/0; exiter/0 < depositor;`,
    steps: `
      head 10; in exiter 1; in depositor 1; expect depositor 10/10; expect exiter 1/10; out depositor;
      expect depositor nosync; expect exiter nosync; in depositor 2; expect depositor 10/10; expect exiter 2/10;`,
  },
  {
    name: "the latest check-in counts",
    services: `
      depositor/0; exiter/0 < depositor;`,
    steps: `
      head 10; in exiter 1; in depositor 1; expect depositor 10/10; expect exiter 1/10; in depositor 2;
      expect depositor 10/10; expect exiter 2/10;`,
  },
  {
    name: "a new head moves only a service that waits for nobody",
    services: `
      depositor/0; exiter/0 < depositor;`,
    steps: `
      head 10; in exiter 10; in depositor 10; expect depositor 10/10; expect exiter 10/10; head 11;
      expect depositor 11/11; expect exiter 10/11; head 14; expect depositor 14/14; expect exiter 10/14;`,
  },
  {
    name: "a lower head lowers the guides",
    services: `
      depositor/0; exiter/0 < depositor;`,
    steps: `
      head 10; in exiter 10; in depositor 10; expect depositor 10/10; expect exiter 10/10; head 9;
      expect depositor 9/9; expect exiter 9/9; head 11; expect depositor 11/11; expect exiter 10/11;`,
  },
  {
    name: "a dependant trails its dependency",
    services: `
      depositor/0; exiter/0 < depositor; depositor_finality/2; exiter_finality/2 < depositor;
      getter/0 < depositor_finality+; finalizer/0 < getter depositor;`,
    steps: `
      head 10; in depositor 1; in exiter 1; in depositor_finality 1; in exiter_finality 1; in getter 1;
      in finalizer 1; expect exiter 1/10; in depositor 2; expect exiter 2/10; in depositor 5;
      expect exiter 5/10;`,
  },
  {
    name: "the slowest dependency sets the limit",
    services: `
      depositor/0; exiter/0 < depositor; depositor_finality/2; exiter_finality/2 < depositor;
      getter/0 < depositor_finality+; finalizer/0 < getter depositor;`,
    steps: `
      head 10; in depositor 1; in exiter 1; in depositor_finality 1; in exiter_finality 1; in getter 1;
      in finalizer 1; expect finalizer 1/10; in depositor 2; expect finalizer 1/10; in getter 2;
      expect finalizer 2/10; in depositor 5; in getter 5; expect finalizer 5/10;`,
  },
  {
    name: "noMargin adds the margin back, up to the head",
    services: `
      depositor/0; exiter/0 < depositor; depositor_finality/2; exiter_finality/2 < depositor;
      getter/0 < depositor_finality+; finalizer/0 < getter depositor;`,
    steps: `
      head 10; in depositor 1; in exiter 1; in depositor_finality 1; in exiter_finality 1; in getter 1;
      in finalizer 1; expect getter 3/10; in depositor_finality 5; expect getter 7/10; in depositor_finality 8;
      expect getter 10/10; head 11; expect getter 10/11; in depositor_finality 9; expect getter 11/11;
      in depositor_finality 11; expect getter 11/11;`,
  },
  {
    name: "a margin trails the head",
    services: `
      depositor/0; exiter/0 < depositor; depositor_finality/2; exiter_finality/2 < depositor;
      getter/0 < depositor_finality+; finalizer/0 < getter depositor;`,
    steps: `
      head 10; in depositor 1; in exiter 1; in depositor_finality 1; in exiter_finality 1; in getter 1;
      in finalizer 1; expect depositor_finality 8/8; in depositor_finality 5; expect depositor_finality 8/8;
      head 11; expect depositor_finality 9/9;`,
  },
  {
    name: "the lower of margin and dependency wins",
    services: `
      depositor/0; exiter/0 < depositor; depositor_finality/2; exiter_finality/2 < depositor;
      getter/0 < depositor_finality+; finalizer/0 < getter depositor;`,
    steps: `
      head 10; in depositor 1; in exiter 1; in depositor_finality 1; in exiter_finality 1; in getter 1;
      in finalizer 1; expect exiter_finality 1/8; in depositor 5; expect exiter_finality 5/8; head 11;
      expect exiter_finality 5/9; in depositor 9; expect exiter_finality 9/9; head 10;
      expect exiter_finality 8/8;`,
  },
  {
    name: "a young chain gives no negative heights",
    services: `
      depositor/2; exiter/2 < depositor;`,
    steps: `
      head 0; in depositor 0; in exiter 0; expect depositor 0/0; expect exiter 0/0; head 1;
      expect depositor 0/0; expect exiter 0/0; head 3; expect depositor 1/1; expect exiter 0/1; in depositor 1;
      expect exiter 1/1;`,
  },
  {
    name: "rootChainHeight takes off the own margin only",
    services: `
      depositor/0; exiter/0 < depositor; depositor_finality/2; exiter_finality/2 < depositor;
      getter/0 < depositor_finality+; finalizer/0 < getter depositor;`,
    steps: `
      head 10; in depositor 1; in exiter 1; in depositor_finality 1; in exiter_finality 1; in getter 1;
      in finalizer 1; expect depositor 10/10; expect depositor_finality 8/8; expect exiter 1/10;
      expect exiter_finality 1/8; expect getter 3/10;`,
  },
  {
    name: "the look-ahead bounds a guide",
    services: `
      depositor/0; exiter/0 < depositor;`,
    steps: `
      head 10; in exiter 10; in depositor 10; head 11000000; expect depositor 2510/11000000;
      expect exiter 10/11000000; in depositor 2510; expect depositor 5010/11000000; in depositor 9000;
      expect exiter 2510/11000000;`,
  },
  {
    name: "a lower check-in lowers the dependant",
    services: `
      depositor/0; exiter/0 < depositor;`,
    steps: `
      head 10; in depositor 8; in exiter 8; expect exiter 8/10; in depositor 3; expect exiter 3/10;
      expect depositor 10/10; in depositor 9; expect exiter 9/10;`,
  },
  {
    name: "an unrelated check-out stops nobody else",
    services: `
      depositor/0; exiter/0 < depositor; depositor_finality/2; exiter_finality/2 < depositor;
      getter/0 < depositor_finality+; finalizer/0 < getter depositor;`,
    steps: `
      head 10; in depositor 1; in exiter 1; in depositor_finality 1; in exiter_finality 1; in getter 1;
      in finalizer 1; expect depositor 10/10; out exiter_finality; expect depositor 10/10; expect getter 3/10;
      expect exiter_finality nosync; head 12; expect depositor 12/12; in exiter_finality 1;
      expect depositor 12/12;`,
  },
  {
    name: "a guide may lie below the own height",
    services: `
      depositor/0; exiter/0 < depositor;`,
    steps: `
      head 10; in depositor 15; in exiter 15; expect depositor 10/10; expect exiter 10/10;`,
  },
  {
    name: "only direct dependencies count",
    services: `
      a/0; b/0 < a; c/0 < b;`,
    steps: `
      head 100; in a 50; in b 40; in c 0; expect b 50/100; expect c 40/100; in a 5; expect b 5/100;
      expect c 40/100;`,
  },
  {
    name: "noMargin keeps the own margin",
    services: `
      a/10; b/3 < a+;`,
    steps: `
      head 100; in a 80; in b 0; expect b 90/97; in a 90; expect a 90/90; expect b 97/97;`,
  },
  {
    name: "a Plasma watcher",
    services: `
      depositor/10; block_getter/0 < depositor+; exit_processor/12 < depositor;
      exit_finalizer/12 < depositor block_getter exit_processor; exit_challenger/12 < exit_processor;
      in_flight_exit_processor/12 < depositor; in_flight_exit_deleted_processor/12 < in_flight_exit_processor;
      piggyback_processor/12 < in_flight_exit_processor; competitor_processor/12 < in_flight_exit_processor;
      challenges_responds_processor/12 < competitor_processor;
      piggyback_challenges_processor/12 < piggyback_processor;
      ife_exit_finalizer/12 < depositor block_getter in_flight_exit_processor piggyback_processor;`,
    steps: `
      head 1000; in depositor 900; in block_getter 900; in exit_processor 900; in exit_finalizer 900;
      in exit_challenger 900; in in_flight_exit_processor 900; in in_flight_exit_deleted_processor 900;
      in piggyback_processor 900; in competitor_processor 900; in challenges_responds_processor 900;
      in piggyback_challenges_processor 900; in ife_exit_finalizer 900; expect depositor 990/990;
      expect block_getter 910/1000; expect exit_processor 900/988; in depositor 990;
      expect block_getter 1000/1000; expect exit_processor 988/988; expect in_flight_exit_processor 988/988;
      expect exit_finalizer 900/988; in exit_processor 988; expect exit_challenger 988/988;
      expect exit_finalizer 900/988; in block_getter 1000; expect exit_finalizer 988/988;
      in in_flight_exit_processor 988; expect piggyback_processor 988/988; expect competitor_processor 988/988;
      expect in_flight_exit_deleted_processor 988/988; expect ife_exit_finalizer 900/988;
      in piggyback_processor 950; expect ife_exit_finalizer 950/988;
      expect piggyback_challenges_processor 950/988; expect challenges_responds_processor 900/988;`,
  },
  {
    name: "a Plasma child chain",
    services: `
      depositor/10; exiter/10 < depositor; in_flight_exit/10 < depositor; piggyback/10 < in_flight_exit;`,
    steps: `
      head 500; in depositor 400; in exiter 400; in in_flight_exit 400; in piggyback 400;
      expect depositor 490/490; expect exiter 400/490; in depositor 490; expect exiter 490/490;
      expect in_flight_exit 490/490; expect piggyback 400/490; in in_flight_exit 490; expect piggyback 490/490;`,
  },
]
